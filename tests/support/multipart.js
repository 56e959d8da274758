import { MultipartError, MultipartParser, parseMultipart } from "../../mod.ts";
import { Buffer } from "node:buffer";
import { cut } from "./bytes.js";

/** One byte for each character, and back. */
export const latin1 = (text) => new Uint8Array(Buffer.from(text, "latin1"));
export const fromLatin1 = (bytes) => Buffer.from(bytes).toString("latin1");

/**
 * All that MultipartParser reports for `chunks`: `parts` as `[lines, body]`,
 * with a third item on a part that never ended, and any `error`.
 */
export function outcomeOf(chunks, options) {
  const outcome = { parts: [] };
  const parser = new MultipartParser({
    boundary: "b",
    onHeader: (lines) => outcome.parts.push([lines, "", "open"]),
    onBody(chunk, final) {
      const part = outcome.parts.at(-1);
      if (part.length !== 3) throw new Error("onBody ran after final");
      part[1] += fromLatin1(chunk);
      if (final) part.pop();
    },
    onError(error) {
      if (!(error instanceof MultipartError) || outcome.error) throw error;
      outcome.error = [error.code, error.offset];
    },
    ...options,
  });
  for (const chunk of chunks) parser.parse(chunk);
  parser.finish();
  return outcome;
}

/** A response that delivers `body`, a byte string, in chunks of `size`. */
export function responseOf(
  body,
  type = "multipart/mixed; boundary=b",
  size = 7,
) {
  const chunks = ReadableStream.from(cut(latin1(body), size));
  return new Response(chunks, { headers: { "content-type": type } });
}

/** Gives `read(part)` for each part. */
export const mapParts = (message, read = (part) => part.text(), options) =>
  Array.fromAsync(parseMultipart(message, options), read);
