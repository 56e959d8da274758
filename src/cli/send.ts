// `piecewise send`
import { show } from "../internal/check_option.ts";
import { ignore } from "../internal/errors.ts";
import { decodeByteString } from "../internal/byte_string.ts";
import { isHeaderName } from "../multipart/header_block.ts";
import {
  splitFetch,
  type SplitFetchOptions,
  type SplitProgress,
} from "../split/mod.ts";
import { contentType, extname } from "../internal/std.ts";
import {
  type Arguments,
  type Command,
  httpUrl,
  UsageError,
} from "./arguments.ts";
import { type Progress, ProgressBar } from "./progress.ts";
import { printable } from "../internal/printable.ts";
import { interruption, print } from "./terminal.ts";

/** The command. */
export const send: Command = {
  summary: "Send a file or standard input in packets, and print the answer",
  operands: ["URL", "[FILE]"],
  flags: {
    "--packet-size SIZE": "Most bytes in one packet (default 1MB or less)",
    "-X, --request METHOD": "The method (default POST)",
    "-H, --header LINE": 'Send a header, such as "Authorization: Bearer x"',
    "-i, --include": "Print the answer's status and headers first",
    "-o, --output FILE": "Write the answer to a file",
    "--retries N": "Most repeats of a call (default: for 2m)",
    "--keyed": "Vouch that the server makes every repeat safe",
  },
  example: "piecewise send http://127.0.0.1:8080/test world.bin -o echo.bin",
  run,
};

async function run(args: Arguments): Promise<void> {
  const [target, path] = args.operands;
  const url = httpUrl(target);
  const method = (args.text("request") ?? "POST").toUpperCase();
  const isBodiless = method === "GET" || method === "HEAD";
  if (!isHeaderName(method)) {
    throw new UsageError(`--request must be a method: got ${show(method)}`);
  }
  if (isBodiless && path) throw new UsageError(`A ${method} takes no FILE`);
  const options = {
    method,
    headers: args.headers(),
    packetSize: args.size("packet-size"),
    retries: args.count("retries", 0),
    keyed: args.has("keyed"),
  };
  const output = args.text("output") ?? "-";
  const body = isBodiless ? null : await openInput(path, options.headers);
  await using file = output === "-" ? undefined : await openOutput(output);

  await using calls = trackCalls();
  using bar = new ProgressBar();
  const response = await splitFetch(url, {
    ...options,
    fetch: calls.fetch,
    body,
    signal: interruption(),
    onProgress: (progress) => bar.update(describe(progress)),
  });
  const isTerminal = !file && Deno.stdout.isTerminal();
  if (isTerminal) bar[Symbol.dispose]();
  const out = await file?.begin() ?? Deno.stdout;
  if (args.has("include")) await print(headOf(response), out);
  if (isTerminal) await printAsText(response);
  else for await (const chunk of response.body ?? []) await print(chunk, out);
  if (response.status >= 400) {
    throw new Error(`The server answered ${response.status}`);
  }
}

/** Opens the body, and adds the headers that describe it. */
async function openInput(
  path: string | undefined,
  headers: Headers,
): Promise<ReadableStream<Uint8Array>> {
  if (path === undefined || path === "-") {
    if (Deno.stdin.isTerminal()) console.error("Type the body, then Ctrl-D");
    return Deno.stdin.readable;
  }
  const file = await Deno.open(path);
  const { isDirectory, size } = await file.stat();
  if (isDirectory) throw new Error(`${path} is a folder`);
  // A pipe, or a file under /proc, has no size and is read to its end first.
  if (size > 0) headers.set("content-length", String(size));
  const type = contentType(extname(path)) ?? "application/octet-stream";
  if (!headers.has("content-type")) headers.set("content-type", type);
  return file.readable;
}

/** Fails before the handler has run, and spares the file until the answer is here. */
async function openOutput(
  path: string,
): Promise<AsyncDisposable & { begin(): Promise<Deno.FsFile> }> {
  let isOurs = !await Deno.lstat(path).catch(ignore);
  const file = await Deno.open(path, { write: true, create: true });
  return {
    async begin() {
      isOurs = false;
      if ((await file.stat()).isFile) await file.truncate();
      return file;
    },
    async [Symbol.asyncDispose]() {
      file.close();
      if (isOurs) await Deno.remove(path);
    },
  };
}

/** Keeps the process from exiting before a failed transfer is released. */
function trackCalls(): AsyncDisposable & Pick<SplitFetchOptions, "fetch"> {
  let latest: Promise<unknown> | undefined;
  return {
    fetch: (url, init) => latest = fetch(url, init),
    [Symbol.asyncDispose]: async () => void await latest?.catch(ignore),
  };
}

function describe(progress: SplitProgress): Progress {
  const { phase, bytes, packets, totalPackets } = progress;
  // An answer's packets have one size, so their count gives its length nearly.
  const { totalBytes = Math.round(bytes / packets * totalPackets) } = progress;
  return {
    label: phase === "upload" ? "Sending" : "Reading",
    bytes,
    totalBytes,
  };
}

function headOf({ status, statusText, headers }: Response): string {
  const lines = [
    `HTTP/1.1 ${status} ${statusText}`,
    ...[...headers].map(([name, value]) =>
      `${name}: ${decodeByteString(value)}`
    ),
  ];
  return lines.map((line) => `${printable(line)}\r\n`).join("") + "\r\n";
}

async function printAsText({ body }: Response): Promise<void> {
  let last = "\n";
  for await (last of body?.pipeThrough(new TextDecoderStream()) ?? []) {
    await print(
      last.replace(/\r\n|\r$/g, (end) => end.slice(1)).replace(
        /[^\n\t]+/g,
        printable,
      ),
    );
  }
  if (!last.endsWith("\n")) await print("\n");
}
