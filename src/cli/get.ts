// `piecewise get`
import { show } from "../internal/check_option.ts";
import { describeError, ignore } from "../internal/errors.ts";
import { decodeByteString } from "../internal/byte_string.ts";
import { dispositionName, unescapeHex } from "../multipart/disposition.ts";
import { parseParameters } from "../multipart/parameters.ts";
import { parseChecksum } from "../ranges/download/checksum.ts";
import { type ByteRange, download } from "../ranges/mod.ts";
import { formatBytes, join } from "../internal/std.ts";
import {
  type Arguments,
  type Command,
  httpUrl,
  parseSize,
  UsageError,
} from "./arguments.ts";
import { ProgressBar } from "./progress.ts";
import { safeName } from "./safe_name.ts";
import { printable } from "../internal/printable.ts";
import { interruption, print } from "./terminal.ts";

const PROBE_TIMEOUT_MS = 10_000;

/** The command. */
export const get: Command = {
  summary: "Download a file over several connections, or resume it",
  operands: ["URL"],
  flags: {
    "-o, --output FILE": "A file or folder (default: the server's name for it)",
    "-c, --connections N": "Most connections at once (default 4)",
    "-r, --range RANGES": "Patch only these bytes in place: 0-99,500-599,1MB-",
    "--checksum HASH": "Check the whole file against sha256:HEX",
    "-H, --header LINE": 'Send a header, such as "Authorization: Bearer x"',
    "--retries N": "Failures in a row to try again (default 5)",
    "--overwrite": "Replace a file that exists",
  },
  example: "piecewise get https://example.com/world.bin -o world.bin",
  run,
};

async function run(args: Arguments): Promise<void> {
  const url = httpUrl(args.operands[0]);
  const options = {
    connections: args.count("connections"),
    ranges: readRanges(args.all("range")),
    checksum: readChecksum(args.text("checksum")),
    headers: args.headers(),
    retries: args.count("retries", 0),
    overwrite: args.has("overwrite"),
    signal: interruption(),
  };
  const output = args.text("output");
  if (output === "-") throw new UsageError("--output must be a file, not -");
  if (options.headers.has("range")) {
    throw new UsageError("Use --range in place of a Range header");
  }
  const isFolder = output === undefined ||
    (await Deno.stat(output).catch(ignore))?.isDirectory;
  // A patch changes a file that exists, so the server may not choose which.
  const path = !isFolder ? output : join(
    output ?? ".",
    (options.ranges ? undefined : await suggestedName(url, options)) ??
      nameIn(url) ?? "download",
  );

  const { length, written } = await save(url, path, options);
  const size = formatBytes(options.ranges ? written : length ?? written);
  const verb = options.ranges ? "Patched" : "Saved";
  await print(`${verb} ${printable(path)} (${size})\n`);
}

async function save(
  ...[url, path, options]: Parameters<typeof download>
): ReturnType<typeof download> {
  using bar = new ProgressBar();
  try {
    return await download(url, path, {
      ...options,
      onProgress(map) {
        const { bytes, totalBytes } = map;
        bar.update({ label: "", bytes, totalBytes, map });
      },
    });
  } catch (error) {
    const isLocked = (error as { code?: string }).code === "locked";
    const isKept = await Deno.stat(`${path}.piecewise-resume`).catch(ignore);
    const advice = isKept && !isLocked
      ? ". Run the same command again to resume"
      : options?.signal?.aborted
      ? ". Nothing that could be resumed was saved"
      : "";
    throw new Error(describeError(error) + advice);
  }
}

function readRanges(lists: string[]): ByteRange[] | undefined {
  if (lists.length === 0) return undefined;
  return lists.join().replace(/^bytes=/i, "").split(",").map((text) => {
    const [, from = "", to] = /^([^-]+)-([^-]*)$/.exec(text.trim()) ?? [];
    const [first, last] = [parseSize(from), to ? parseSize(to) : Infinity];
    if (Number.isSafeInteger(first) && first <= last && !(last % 1)) {
      return [first, last];
    }
    throw new UsageError(
      `--range must be FIRST-LAST or FIRST-: got ${show(text)}`,
    );
  });
}

function readChecksum(text: string | undefined): string | undefined {
  try {
    if (text !== undefined) parseChecksum(text);
    return text;
  } catch (error) {
    throw new UsageError(describeError(error));
  }
}

/** Asks with a ranged GET, because signed URLs refuse HEAD. */
async function suggestedName(
  url: URL,
  { headers, signal }: { headers: Headers; signal: AbortSignal },
): Promise<string | undefined> {
  // If this fails, so will the download, and with a better message.
  const response = await fetch(url, {
    headers: [...headers, ["range", "bytes=0-0"]],
    signal: AbortSignal.any([signal, AbortSignal.timeout(PROBE_TIMEOUT_MS)]),
  }).catch(ignore);
  await response?.body?.cancel().catch(ignore);
  const disposition = response?.headers.get("content-disposition") ?? "";
  return safeName(dispositionName(parseParameters(disposition), "filename"));
}

function nameIn({ pathname }: URL): string | undefined {
  return safeName(decodeByteString(unescapeHex(pathname, "%")));
}
