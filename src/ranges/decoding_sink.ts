// Gets the entity out of a whole body that has a Content-Encoding. `fetch` keeps
// that header whether or not it has undone the coding, so the bytes must tell.
import { CodingSampler } from "../internal/coding_sampler.ts";
import { decompress, type Format } from "../internal/decompress.ts";
import { describeError, ignore } from "../internal/errors.ts";
import { formatOfBody, labelWith } from "../internal/judge_coding.ts";
import { DownloadError } from "./error.ts";
import { encodedError } from "./layout.ts";

/** Takes one body. Calls must not overlap. */
export interface Sink {
  /** The caller may reuse `chunk` once this has settled. */
  write(chunk: Uint8Array): Promise<void>;
  /** The body has properly ended. */
  close(): Promise<void>;
  /** The body has failed. Nothing is written once this has settled. */
  abort?(): Promise<void>;
}

const ADVICE = "Set allowEncoded to save the body as it comes";

/** Passes the decoded body to `sink`. Calls `distrust` if that may be wrong. */
export function decodingSink(
  response: { headers: Headers; url?: string },
  codings: string[],
  sink: Sink,
  distrust: () => void,
): Sink {
  const label = labelWith(response, codings.at(-1)!);
  // Servers give an archive's type both to one layer of its coding and to two.
  if (/gzip|gtar|tgz|zlib|brotli|zstd/i.test(label.type)) label.type = "";
  const refusal = (why: string): Error =>
    encodedError(codings.join(", "), `${why}. ${ADVICE}`);
  const sampler = new CodingSampler(
    label,
    () => refusal("which fetch may or may not have undone"),
  );
  let next: Sink | undefined;

  function choose(start: Uint8Array): Sink {
    if (!sampler.isEncoded) return sink;
    const format = formatOfBody(label.coding, start);
    if (!format || codings.length > 1) throw refusal("which cannot be undone");
    return inflating(format, label.coding, sink);
  }
  async function pass(chunks: Uint8Array[]): Promise<void> {
    for (const chunk of chunks) await (next ??= choose(chunk)).write(chunk);
  }

  return {
    write: (chunk) => sampler.push(chunk).then(pass),
    async close() {
      await pass(await sampler.end());
      await next!.close();
    },
    async abort() {
      await sampler.flush().then(pass).catch(ignore);
      await next?.abort?.();
      // Only its end shows that compressed data was sound.
      if (sampler.isEncoded) distrust();
    },
  };
}

function inflating(format: Format, coding: string, sink: Sink): Sink {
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
  // A failed write only says that the pipe closed; `drained` has the cause.
  return {
    write: (chunk) => input.write(new Uint8Array(chunk)).catch(() => drained),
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
