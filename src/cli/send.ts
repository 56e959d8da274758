// `piecewise send`
import { show } from "../internal/check_option.ts";
import { describeError, ignore } from "../internal/errors.ts";
import { randomBoundary } from "../multipart/encode/boundary.ts";
import { isHeaderName } from "../multipart/headers/header_block.ts";
import { CHALLENGES } from "../split/client/call/failure.ts";
import { SplitError, splitFetch, type SplitProgress } from "../split/mod.ts";
import {
  type Arguments,
  CLIENT_FLAGS,
  type Command,
  httpUrl,
  UsageError,
} from "./arguments.ts";
import { type Progress, ProgressBar } from "./progress.ts";
import { Bookmark } from "./send/bookmark.ts";
import { WatchedFetch } from "./send/watched_fetch.ts";
import { Inputs } from "./send/inputs.ts";
import { openOutput, writeAnswer } from "./send/output.ts";
import { openRequestBody } from "./send/request_body.ts";
import { interruption, report } from "./terminal.ts";

/** After these statuses, the same command would be refused again. */
const REFUSALS = [400, 413];
/** Large packets are sent fewer at a time, so that they add up to about this. */
const BYTES_UNDER_WAY = 24_000_000;

export const send: Command = {
  summary: "Send a file, a form or a pipe in packets, and print the answer",
  operands: ["URL", "[FILE]"],
  flags: {
    "-d, --data TEXT": "Send TEXT or @FILE as a URL-encoded form, as curl does",
    "-F, --form FIELD": "Send a multipart form: NAME=TEXT or NAME=@FILE",
    "-X, --request METHOD": "The method (default POST)",
    ...CLIENT_FLAGS,
    "-i, --include": "Print the answer's status and headers first",
    "-o, --output FILE": "Write the answer to a file",
    "--restart": "Start over, where an unfinished send would resume",
    "--packet-size SIZE": "Most bytes in one packet (default 1MB or less)",
    "--stall-timeout TIME": "Repeat a call that stands still (default 30s)",
    "--retry-for TIME": "Keep trying without progress (default 2m)",
    "--retries N": "Most repeats of a call",
    "--keyed": "Vouch that the server makes every repeat safe",
  },
  example: "piecewise send http://127.0.0.1:8080/test world.bin -o echo.bin",
  run,
};

async function run(args: Arguments): Promise<void> {
  const url = httpUrl(args.operands[0]);
  const options = readOptions(args);
  const { method, headers } = options;
  const output = args.text("output") ?? "-";
  const quiet = args.has("quiet");
  using bar = new ProgressBar({ quiet });
  const note = (text: string): void => {
    bar.erase();
    if (!quiet) report(text);
  };

  using inputs = new Inputs();
  const body = await openRequestBody(args, method, inputs);
  await using file = output === "-" ? undefined : await openOutput(output);
  const signal = AbortSignal.any([interruption(), inputs.signal]);
  // The files' content is left out, because `splitFetch` compares it.
  const identity = [
    method,
    url.href,
    [...headers],
    inputs.paths,
    body.layout,
  ];
  using bookmark = inputs.paths.length === 0 || inputs.hasPipe
    ? undefined
    : await Bookmark.open(identity, args.has("restart")).catch((error) => {
      note(`This send cannot be resumed: ${describeError(error)}`);
      return undefined;
    });
  await using calls = new WatchedFetch(({ status, heldPackets }) => {
    if (heldPackets || status === "running" || status === "success") {
      note("Resuming an unfinished send. --restart would start over");
    }
  });
  // A server that could not be asked may still have what an earlier command sent.
  const mayBeKept = (): boolean => calls.isKept ?? bookmark?.isOld ?? false;

  let response: Response;
  try {
    response = await splitFetch(url, {
      ...options,
      body: body.build(headers, bookmark?.boundary ?? randomBoundary()),
      resumeKey: bookmark?.resumeKey,
      fetch: calls.fetch,
      signal,
      onProgress: (progress) => bar.update(describe(progress)),
    });
    if (!file && Deno.stdout.isTerminal()) bar[Symbol.dispose]();
    await writeAnswer(response, await file?.begin(), args.has("include"));
  } catch (error) {
    if (!mayBeKept()) await bookmark?.forget().catch(ignore);
    throw mayBeKept() ? withAdvice(error, calls.hasRunFailed) : error;
  }
  // Reading a final answer has released the transfer.
  if (calls.mayRerun && calls.isKept) {
    throw new Error(
      `The server answered ${response.status}, and keeps the request. ` +
        "Run the same command again to retry without sending it again",
    );
  }
  // A challenge may come from in front of the server, which then still has the transfer.
  if (!(CHALLENGES.includes(response.status) && mayBeKept())) {
    await bookmark?.forget().catch((error) =>
      note(`This send is done, but still remembered: ${describeError(error)}`)
    );
  }
  if (response.status >= 400) {
    throw new Error(`The server answered ${response.status}`);
  }
}

function readOptions(args: Arguments) {
  const method = (args.text("request") ?? "POST").toUpperCase();
  if (!isHeaderName(method)) {
    throw new UsageError(`--request must be a method: got ${show(method)}`);
  }
  const packetSize = args.size("packet-size");
  return {
    method,
    packetSize,
    concurrency: packetSize && packetSize > BYTES_UNDER_WAY / 8
      ? Math.max(Math.floor(BYTES_UNDER_WAY / packetSize), 2)
      : undefined,
    retries: args.count("retries", 0),
    retryForMs: args.time("retry-for", 0),
    stallTimeoutMs: args.time("stall-timeout"),
    keyed: args.has("keyed"),
    headers: args.headers(),
  };
}

function withAdvice(error: unknown, hasRunFailed: boolean): unknown {
  const isFinal = error instanceof Deno.errors.BrokenPipe ||
    (error instanceof SplitError && REFUSALS.includes(error.status ?? 0));
  if (isFinal) return error;
  const advice = hasRunFailed
    ? "To send it again, and run the handler again, add --restart"
    : "Run the same command again to resume";
  return new Error(`${describeError(error)}. ${advice}`);
}

function describe(progress: SplitProgress): Progress {
  const { phase, bytes, totalBytes, packets, totalPackets } = progress;
  if (phase === "upload") return { label: "Sending", bytes, totalBytes };
  // An answer's packets have one size, so their count gives an estimate of its length.
  const estimate = Math.round(bytes / packets * totalPackets);
  return { label: "Reading", bytes, totalBytes: totalBytes ?? estimate };
}
