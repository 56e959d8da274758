// A command's flags: their help text, and their values as typed.
import { show } from "../internal/check_option.ts";
import { encodeByteString } from "../internal/byte_string.ts";
import { parseArgs } from "../internal/std.ts";
import { askPassword } from "./password.ts";

/** The command line is wrong. */
export class UsageError extends Error {}

/** One command of `piecewise`. */
export interface Command {
  summary: string;
  /** The operands: `[A]` may be left out, and `A...` may be repeated. */
  operands: string[];
  /** Help texts by the flag's form, such as `-o, --output FILE`. */
  flags: Record<string, string>;
  example: string;
  /** Rewrites other programs' flags as the command's own. */
  translate?(args: string[]): string[];
  run(args: Arguments): Promise<void>;
}

/** Flags of the commands that make requests. `headers` reads the first two. */
export const CLIENT_FLAGS: Command["flags"] = {
  "-H, --header LINE": 'Send a header, such as "Authorization: Bearer x"',
  "-u, --user NAME:PASSWORD":
    "Sign in with Basic. A name alone asks for the rest",
  "-q, --quiet": "Show no progress and no notes, only errors",
};

const FLAG_FORM = /^(?:-(\w), )?--([\w-]+)( .+)?$/;
/** Stands for "", which `parseArgs` takes for no value. No argument can hold it. */
const EMPTY = "\0";
const TIME_UNITS = new Map([["ms", 1], ["s", 1e3], ["m", 6e4], ["h", 36e5], [
  "d",
  864e5,
]]);

const flagsOf = ({ flags }: Command): [string, string][] =>
  Object.entries({ ...flags, "-h, --help": "Show this text" });

/** The text for `--help`. */
export function helpOf(name: string, command: Command): string {
  const rows = flagsOf(command).map(([form, help]) => [
    form.startsWith("--") ? `    ${form}` : form,
    help,
  ]);
  const width = Math.max(...rows.map(([form]) => form.length));
  return [
    `Usage: piecewise ${[name, ...command.operands].join(" ")} [OPTIONS]`,
    `\n${command.summary}.\n\nOptions:`,
    ...rows.map(([form, help]) => `  ${form.padEnd(width)}  ${help}`),
    `\nExample:\n  ${command.example}\n`,
  ].join("\n");
}

/** Reads `1500`, `1.5MB` or `64KiB`, and gives NaN for anything else. */
export function parseSize(text: string): number {
  const [, digits, prefix, binary] =
    /^(\d+(?:\.\d+)?) ?(?:([kmgt])(i)?)?b?$/i.exec(text.trim()) ?? [];
  if (!prefix) return Number(digits);
  const power = "kmgt".indexOf(prefix.toLowerCase()) + 1;
  return Math.round(Number(digits) * (binary ? 1024 : 1000) ** power);
}

/**
 * Rewrites `-XPUT`, `-qXPUT`, `-o -` and `-d ""`, which curl takes and
 * `parseArgs` does not, as `--name=value`.
 * `nameOf` gives the long name of a flag that takes a value.
 */
function joinValues(
  args: string[],
  nameOf: (flag: string) => string | undefined,
): string[] {
  const joined: string[] = [];
  for (let at = 0; at < args.length; at++) {
    let arg = args[at];
    if (arg === "--") return [...joined, ...args.slice(at)];
    while (/^-[a-z]{2}/i.test(arg) && !nameOf(arg.slice(0, 2))) {
      joined.push(arg.slice(0, 2));
      arg = `-${arg.slice(2)}`;
    }
    const touched = /^-\w[^=]/.test(arg) && nameOf(arg.slice(0, 2));
    const apart = /^(-|-\d.*)?$/.test(args[at + 1] ?? "none") && nameOf(arg);
    if (touched) joined.push(`--${touched}=${arg.slice(2)}`);
    else joined.push(apart ? `--${apart}=${args[++at] || EMPTY}` : arg);
  }
  return joined;
}

/** A parsed command line. Each getter throws a `UsageError` for a bad value. */
export class Arguments {
  readonly operands: string[];
  #values: Record<string, unknown>;

  /** Throws for an unknown flag, or the wrong number of operands. */
  constructor(command: Command, args: string[]) {
    const [string, boolean]: string[][] = [[], []];
    const alias: Record<string, string> = {};
    for (const [form] of flagsOf(command)) {
      const [, letter, name, value] = FLAG_FORM.exec(form)!;
      (value ? string : boolean).push(name);
      if (letter) alias[letter] = name;
    }
    const joined = joinValues(command.translate?.(args) ?? args, (flag) => {
      const name = flag.startsWith("--") ? flag.slice(2) : alias[flag.slice(1)];
      return flag.startsWith("-") && string.includes(name) ? name : undefined;
    });
    const { _, ...values } = parseArgs(joined, {
      string: [...string, "_"],
      collect: string,
      boolean,
      alias,
      unknown(arg, key) {
        if (key === undefined) return true;
        throw new UsageError(`Unknown option ${arg.split("=")[0]}`);
      },
    });
    this.operands = _.map(String);
    this.#values = values;
    if (this.has("help")) return;
    const [lacking, extra] = [
      command.operands[_.length],
      _[command.operands.length],
    ];
    if (extra !== undefined && !command.operands.at(-1)?.endsWith("...")) {
      throw new UsageError(`Unexpected ${show(extra)}`);
    }
    if (lacking?.match(/^\w/)) {
      throw new UsageError(`The ${lacking.replace("...", "")} is missing`);
    }
  }

  /** Whether a flag without a value is set. */
  has(name: string): boolean {
    return this.#values[name] === true;
  }

  /** Each value of a flag that may be repeated. */
  all(name: string, { mayBeEmpty = false } = {}): string[] {
    const values = ((this.#values[name] ?? []) as string[])
      .map((value) => value === EMPTY ? "" : value);
    if (!mayBeEmpty && values.includes("")) {
      throw new UsageError(`--${name} needs a value`);
    }
    return values;
  }

  /** A flag's last value. */
  text(name: string): string | undefined {
    return this.all(name).at(-1);
  }

  /** A whole number from `min` to `max`. */
  count(name: string, min = 1, max = Infinity): number | undefined {
    const bound = max < Infinity
      ? `from ${min} to ${max}`
      : `of at least ${min}`;
    return this.#number(
      name,
      `a whole number ${bound}`,
      min,
      (text) => /^\d+$/.test(text) && Number(text) <= max ? Number(text) : NaN,
    );
  }

  /** A size in bytes. */
  size(name: string): number | undefined {
    return this.#number(name, "a size such as 1MB or 64KiB", 1, parseSize);
  }

  /** Bytes a second. As in curl, wget and aria2, a bare `k` or `M` counts 1,024s. */
  rate(name: string): number | undefined {
    return this.#number(
      name,
      "a rate such as 500k or 2MB",
      1,
      (text) => parseSize(text.replace(/\/s$/, "").replace(/[kmgt]$/i, "$&i")),
    );
  }

  /** A time in milliseconds. Without a unit, it is typed in seconds. */
  time(name: string, min = 1): number | undefined {
    return this.#number(name, "a time such as 30s or 5m", min, (text) => {
      const [, digits, unit] = /^(\d+(?:\.\d+)?) ?(\w*)$/.exec(text) ?? [];
      return Math.round(Number(digits) * (TIME_UNITS.get(unit || "s") ?? NaN));
    });
  }

  /** The values of `--header` and `--user`, as UTF-8. A header wins. */
  headers(): Headers {
    const headers = new Headers();
    for (const line of this.all("header")) {
      try {
        const [, name, value] = /^([^:]+):(.*)$/.exec(line)!;
        headers.append(name.trim(), encodeByteString(value));
      } catch {
        // The line may hold a secret, so it is not shown.
        throw new UsageError(
          '--header must be one line, such as "Name: value"',
        );
      }
    }
    const user = this.text("user");
    if (user !== undefined && !headers.has("authorization")) {
      headers.set("authorization", basicAuthorization(user));
    }
    return headers;
  }

  #number(
    name: string,
    expected: string,
    min: number,
    parse: (text: string) => number,
  ): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    const value = parse(text);
    if (Number.isSafeInteger(value) && value >= min) return value;
    throw new UsageError(`--${name} must be ${expected}: got ${show(text)}`);
  }
}

function basicAuthorization(user: string): string {
  if (!user.includes(":")) {
    if (!Deno.stdin.isTerminal()) {
      throw new UsageError("--user must be NAME:PASSWORD without a terminal");
    }
    user += `:${askPassword(user)}`;
  }
  return `Basic ${btoa(encodeByteString(user))}`;
}

/** Reads a URL that `subject` names in the error. */
export function httpUrl(text: string, subject = "The URL"): URL {
  const url = URL.parse(text);
  if (url && /^https?:$/.test(url.protocol)) return url;
  throw new UsageError(`${subject} must be a valid http:// or https:// URL`);
}
