// `piecewise get`
import { describeError } from "../internal/errors.ts";
import { printable } from "../internal/printable.ts";
import { formatBytes } from "../internal/std.ts";
import { parseChecksum } from "../ranges/download/checksum.ts";
import type { DownloadOptions } from "../ranges/mod.ts";
import {
  type Arguments,
  CLIENT_FLAGS,
  type Command,
  httpUrl,
  UsageError,
} from "./arguments.ts";
import { AlreadyReported, inFlagWords } from "./failure.ts";
import { clientTrusting } from "./get/authority.ts";
import { translateHabits } from "./get/habits.ts";
import { checkCombination } from "./get/combination.ts";
import { Outlet } from "./get/outlet.ts";
import { checkLength, placeSuffixes, readRanges } from "./get/ranges.ts";
import { reportUnusable } from "./get/reuse.ts";
import { Destination } from "./get/to_file.ts";
import { toStream } from "./get/to_stream.ts";
import { ProgressBar } from "./progress.ts";
import { interruption, print, report } from "./terminal.ts";

/** The command. */
export const get: Command = {
  summary: "Download files over several connections, or resume them",
  operands: ["URL..."],
  flags: {
    "-o, --output FILE": "A file, folder, pipe, or - for standard output",
    "-c, --connections N": "Most connections at once (default 4)",
    "-r, --range RANGES": "Patch only these bytes in place: 0-99,1MB-,-500",
    "--checksum HASH": "Check the whole file against HEX or sha256:HEX",
    "--mirror URL": "Another URL of the file. Best with --checksum",
    "--reuse FILE": "Fetch only the blocks that this older file lacks",
    "--index URL": "The index for --reuse (default URL.zsync)",
    "-R, --remote-time": "Give the file the server's time",
    "--limit-rate RATE": "Most bytes a second, such as 500k or 2MB",
    ...CLIENT_FLAGS,
    "--cacert FILE": "Trust these certificates too",
    "--decode": "Undo a Content-Encoding, whatever the file's name",
    "--no-decode": "Keep the bytes as they are sent",
    "--stall-timeout TIME": "Repeat a request that stands still (default 30s)",
    "--retry-for TIME": "Keep trying without progress (default 2m)",
    "--retries N": "Most failures in a row to try again",
    "--overwrite": "Replace a file that exists",
  },
  example: "piecewise get https://example.com/world.bin -o world.bin",
  translate: (args) => translateHabits(args, get.flags),
  run,
};

async function run(args: Arguments): Promise<void> {
  const urls = readUrls(args.operands);
  const output = args.text("output");
  using outlet = output === undefined ? undefined : await Outlet.at(output);
  const destination = outlet ?? new Destination(output);
  const options = readOptions(args);
  checkCombination(urls, destination, options);
  if (!args.has("quiet")) await reportUnusable(args.all("reuse"));
  const authorities = args.text("cacert");
  using client = authorities ? await clientTrusting(authorities) : undefined;
  if (client) options.fetch = (url, init) => fetch(url, { ...init, client });
  // Ctrl-C must still end the process while a pipe waits for its reader.
  await outlet?.open();
  options.signal = interruption();

  let failures = 0;
  for (const url of urls) {
    try {
      await getOne(url, destination, options, args.has("quiet"));
    } catch (error) {
      const isFinal = options.signal.aborted ||
        error instanceof Deno.errors.BrokenPipe;
      if (urls.length === 1 || (isFinal && failures === 0)) throw error;
      // The query and the password may be secrets.
      report(`${url.origin}${url.pathname}: ${inFlagWords(error)}`);
      failures++;
      if (isFinal) break;
    }
  }
  if (failures > 0) throw new AlreadyReported();
}

async function getOne(
  url: URL,
  destination: Destination | Outlet,
  given: DownloadOptions,
  quiet: boolean,
): Promise<void> {
  const { ranges, length } = await placeSuffixes(url, given);
  const options = { ...given, ranges };
  using bar = new ProgressBar({
    quiet: quiet || (destination instanceof Outlet && destination.isTerminal),
  });
  if (destination instanceof Outlet) {
    return checkLength(length, await toStream(url, destination, options, bar));
  }
  const saved = await destination.save(url, options, bar);
  bar[Symbol.dispose]();
  checkLength(length, saved.length);
  if (quiet) return;
  const bytes = ranges ? saved.written : saved.length ?? saved.written;
  const verb = ranges ? "Patched" : "Saved";
  const sizes = [formatBytes(bytes)];
  if (saved.notReused) {
    report(`${saved.path} was fetched whole. ${saved.notReused}`);
  } else if (saved.reused) {
    sizes.push(`${formatBytes(saved.reused)} reused`);
  }
  await print(`${verb} ${printable(saved.path)} (${sizes.join(", ")})\n`);
}

function readUrls(operands: string[]): URL[] {
  return operands.map((text, index) =>
    httpUrl(text, operands.length > 1 ? `Operand ${index + 1}` : undefined)
  );
}

function readOptions(args: Arguments): DownloadOptions {
  const [decode, keep] = [args.has("decode"), args.has("no-decode")];
  if (decode && keep) throw new UsageError("Pass --decode or --no-decode");
  const [reuse, index] = [args.all("reuse"), args.text("index")];
  const options = {
    connections: args.count("connections"),
    ranges: readRanges(args.all("range")),
    checksum: readChecksum(args.text("checksum")),
    mirrors: args.all("mirror").map((text) => httpUrl(text, "--mirror").href),
    reuse: reuse.length > 0 ? reuse : undefined,
    index: index && httpUrl(index, "--index").href,
    keepTime: args.has("remote-time"),
    maxBytesPerSecond: args.rate("limit-rate"),
    decode: decode || keep ? decode : undefined,
    stallTimeoutMs: args.time("stall-timeout"),
    retryForMs: args.time("retry-for", 0),
    retries: args.count("retries", 0),
    overwrite: args.has("overwrite"),
    headers: args.headers(),
  };
  if (options.headers.has("range")) {
    throw new UsageError("Use --range in place of a Range header");
  }
  return options;
}

function readChecksum(text: string | undefined): string | undefined {
  try {
    if (text !== undefined) parseChecksum(text);
    return text;
  } catch (error) {
    throw new UsageError(describeError(error));
  }
}
