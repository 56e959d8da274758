// Flags of curl, wget and aria2. Each works, or gets a line that says what to type.
import { type Command, UsageError } from "../arguments.ts";

/** Reads pairs of a list of flags and what holds for each of them. */
const byFlag = (rows: Record<string, string>): Map<string, string> =>
  new Map(
    Object.entries(rows).flatMap(([flags, value]) =>
      flags.split(" ").map((flag) => [flag, value] as const)
    ),
  );

/** These ask for what the command does anyway. */
const NEEDLESS = [
  "-L --location -J --remote-header-name --remote-name --remote-name-all",
  "-f --fail -S --show-error -g --globoff -# --progress-bar --show-progress",
  "--continue --content-disposition --trust-server-names -nv --no-verbose",
].flatMap((flags) => flags.split(" "));

/** Flags that take a value, and the start of the argument that they become. */
const SYNONYMS = byFlag({
  "--output-document --out": "--output=",
  "--split --max-connection-per-server": "--connections=",
  "--max-download-limit --max-overall-download-limit": "--limit-rate=",
  "--ca-certificate": "--cacert=",
  "--retry": "--retries=",
  "-A --user-agent": "--header=User-Agent: ",
  "--referer": "--header=Referer: ",
});

const ADVICE = byFlag({
  "-k --insecure --no-check-certificate --check-certificate":
    "certificates are always checked, so trust the server's with --cacert FILE",
  "--min-split-size": "leave it out, as pieces size themselves",
  "-C --continue-at": "the same command resumes, and --range N- patches from N",
  "-x --proxy --all-proxy": "set HTTPS_PROXY or HTTP_PROXY for a proxy",
  "-P -d --dir --directory-prefix --output-dir":
    "type -o FOLDER, or piecewise send to send data",
  "-X --request --data --post-data -F --form --upload-file":
    "piecewise send makes other requests than GET",
  "-t --tries --max-tries": "type --retries N or --retry-for TIME",
  "-T -m --timeout --max-time --connect-timeout --read-timeout":
    "type --stall-timeout TIME or --retry-for TIME",
  "-i --input-file": "list the URLs, as in xargs piecewise get < FILE",
  "-b --cookie": 'type -H "Cookie: NAME=VALUE"',
  "-U": 'type -H "User-Agent: NAME"',
  "-e": 'type -H "Referer: URL"',
  "--password --http-user --http-password --http-passwd":
    "type -u NAME:PASSWORD",
  "--compressed": "type --decode",
  "-nc --no-clobber": "leave it out, as only --overwrite replaces a file",
  "--allow-overwrite": "type --overwrite",
  "-j -Z --parallel": "URLs are fetched in turn, each over -c N connections",
});

const COUNT = /^\d+$/;
const A_URL = /^https?:\/\//i;
/** After `-O`, these are more of curl's flags, and not wget's file name. */
const CURL_LETTERS = /^([LJORfsSgkq#]*C-?|[LJORfsSgkq#]+)$/;

/** One flag as typed. */
interface Typed {
  flag: string;
  /** What follows it in the same argument. */
  joined: string | undefined;
  /** Its value, if it should take one. */
  value: string | undefined;
}

/** What stands in a flag's place, and whether that has used up its value. */
interface Meaning {
  words: string[];
  takesValue?: boolean;
}

/** Rewrites `args` so that they hold only the flags in `own`, or unknown ones. */
export function translateHabits(
  args: string[],
  own: Command["flags"],
): string[] {
  const valued = Object.keys(own).filter((form) => / [A-Z]/.test(form))
    .flatMap((form) => form.match(/(?<!\S)-[\w-]+/g) ?? []);
  const [left, result]: string[][] = [[...args], []];
  while (left.length > 0 && left[0] !== "--") {
    const arg = left.shift()!;
    const [, flag, equals, rest] =
      /^(--[^=]+|-n[cv]$|-[^-])(=?)(.*)$/s.exec(arg) ?? [];
    if (!flag) {
      result.push(arg);
      continue;
    }
    const joined = equals || rest ? rest : undefined;
    const typed = { flag, joined, value: joined ?? left[0] };
    const meaning = meaningOf(typed);
    if (meaning) {
      result.push(...meaning.words);
      if (meaning.takesValue && joined === undefined) left.shift();
      if (!meaning.takesValue && rest && !equals) left.unshift(`-${rest}`);
    } else if (valued.includes(flag) || equals || !rest) {
      result.push(arg);
      const isApart = valued.includes(flag) && joined === undefined;
      if (isApart) result.push(...left.splice(0, 1));
    } else {
      result.push(flag);
      left.unshift(`-${rest}`);
    }
  }
  return [...result, ...left];
}

/** Gives nothing for a flag that is no habit. Where tools differ, the value tells. */
function meaningOf({ flag, joined, value = "" }: Typed): Meaning | undefined {
  const withValue = (start: string): Meaning => {
    if (value === "") throw new UsageError(`${flag} needs a value`);
    return { words: [start + value], takesValue: true };
  };
  const isValueMissing = value === "" || A_URL.test(value) ||
    /^-\D/.test(value);
  if (NEEDLESS.includes(flag)) return { words: [] };
  if (SYNONYMS.has(flag)) return withValue(SYNONYMS.get(flag)!);
  if ((flag === "-x" || flag === "-s") && COUNT.test(value)) {
    return withValue("--connections=");
  }
  if (flag === "-s" || flag === "--silent") return { words: ["--quiet"] };
  if (flag === "-c" && (joined ? /^[a-z]/i.test(joined) : isValueMissing)) {
    return { words: [] };
  }
  if (flag === "-O") {
    const isCurls = joined ? CURL_LETTERS.test(joined) : isValueMissing;
    return isCurls ? { words: [] } : withValue("--output=");
  }
  if ((flag === "-C" || flag === "--continue-at") && value === "-") {
    return { words: [], takesValue: true };
  }
  const isSplitSize = flag === "-k" && /^\d+[km]?$/i.test(value);
  const advice = ADVICE.get(isSplitSize ? "--min-split-size" : flag);
  if (advice) throw new UsageError(`There is no ${flag} here: ${advice}`);
}
