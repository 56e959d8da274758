// Gets the entity out of a whole body that has a Content-Encoding. `fetch` keeps
// that header whether or not it has undone the coding, so the bytes must tell.
import { decompress, type Format, formatOf } from "../internal/decompress.ts";
import { describeError, ignore } from "../internal/errors.ts";
import {
  formatOfBody,
  judgeCoding,
  type Label,
} from "../internal/judge_coding.ts";
import { concat } from "../internal/std.ts";
import { DownloadError } from "./error.ts";
import { encodedError } from "./layout.ts";

/** Takes one body. Calls must not overlap. */
export interface Sink {
  /** Is done with `chunk` on return. */
  write(chunk: Uint8Array): Promise<void>;
  /** The body has properly ended. */
  close(): Promise<void>;
  /** The body has failed. Nothing is written once this has settled. */
  abort?(): Promise<void>;
}

type Head = Pick<Response, "headers"> & { url?: string };

const SAMPLE_SIZE = 65_536;
const ADVICE = "Set allowEncoded to save the body as it comes";

/** Passes the decoded body to `sink`. Calls `distrust` if that may be wrong. */
export function decodingSink(
  response: Head,
  codings: string[],
  sink: Sink,
  distrust: () => void,
): Sink {
  const label = labelFor(response, codings.at(-1)!);
  const refusal = (why: string): Error =>
    encodedError(codings.join(", "), `${why}. ${ADVICE}`);
  const undecided = (): Error =>
    refusal("which fetch may or may not have undone");
  const sample: Uint8Array[] = [];
  let received = 0;
  let encoded = false;
  let next: Sink | undefined;

  async function choose(whole: boolean): Promise<void> {
    const bytes = concat(sample.splice(0));
    const format = formatOfBody(label.coding, bytes);
    // zstd cannot be undone here, but is known by its first bytes.
    const recognisable = formatOf(label.coding) || label.coding === "zstd";
    const verdict = bytes.length === 0
      ? "decoded"
      : recognisable
      ? await judgeCoding(label, { bytes, whole })
      : "encoded";
    if (verdict === "either" && label.length === undefined) throw undecided();
    encoded = verdict !== "decoded";
    if (encoded && (!format || codings.length > 1)) {
      throw refusal("which cannot be undone");
    }
    next = encoded ? inflating(format!, label.coding, sink) : sink;
    await next.write(bytes);
  }

  return {
    async write(chunk) {
      received += chunk.length;
      if (next) return await next.write(chunk);
      sample.push(new Uint8Array(chunk));
      if (received >= SAMPLE_SIZE) await choose(false);
    },
    async close() {
      if (!next) await choose(true);
      // Content-Length counts encoded bytes, so it confirms a guess or refutes it.
      const guessed = label.origin !== "made" && label.length !== undefined;
      if (encoded && guessed && received !== label.length) throw undecided();
      await next!.close();
    },
    async abort() {
      if (sample.length > 0) await choose(false).catch(ignore);
      await next?.abort?.();
      // Only its end shows that compressed data was sound.
      if (encoded) distrust();
    },
  };
}

function labelFor({ headers, url }: Head, coding: string): Label {
  const length = headers.get("content-length") ?? "";
  const type = headers.get("content-type") ?? "";
  return {
    coding,
    origin: url ? "fetched" : headers.has("date") ? "copied" : "made",
    byteStream: true,
    length: /^\d+$/.test(length) ? Number(length) : undefined,
    // Servers give an archive's type both to one layer of its coding and to two.
    type: /gzip|gtar|tgz|zlib|brotli|zstd/i.test(type) ? "" : type,
  };
}

function inflating(
  format: Format,
  coding: string,
  sink: Sink,
): Sink {
  const pipe = new TransformStream<Uint8Array, Uint8Array>();
  const input = pipe.writable.getWriter();
  const output = decompress(pipe.readable, format).getReader();
  const damaged = (cause: unknown): never => {
    const message = `Cannot save the response: its ${coding} data is damaged ` +
      `or cut short: ${describeError(cause)}`;
    throw new DownloadError("encoded", message, { cause });
  };
  async function drain(): Promise<void> {
    while (true) {
      const { value } = await output.read().catch(damaged);
      if (!value) return;
      await sink.write(value);
    }
  }
  const drained = drain();
  const stop = (): Promise<void> => output.cancel().catch(ignore);
  drained.catch(stop);
  // The cause of a failure is with the reader, not with the pipe.
  const feed = (step: Promise<void>): Promise<void> =>
    step.catch(() => drained);
  return {
    write: (chunk) => feed(input.write(new Uint8Array(chunk))),
    async close() {
      input.close().catch(ignore);
      await drained;
      await sink.close();
    },
    async abort() {
      stop();
      await drained.catch(ignore);
    },
  };
}
