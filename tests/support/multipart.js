import {
  MultipartError,
  MultipartParser,
  parseFormData,
  parseMultipart,
} from "../../mod.ts";
import { assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { cut } from "./bytes.js";

/** One byte for each character, and back. */
export const latin1 = (text) => new Uint8Array(Buffer.from(text, "latin1"));
export const fromLatin1 = (bytes) => Buffer.from(bytes).toString("latin1");

/**
 * All that MultipartParser reports for `chunks`: `parts` as `[lines, body]`,
 * with a third item on a part that never ended, and any `error`. With `lenient`,
 * it also has the `defects`.
 */
export function outcomeOf(chunks, { lenient, ...options } = {}) {
  const outcome = { parts: [] };
  if (lenient) {
    outcome.defects = [];
    options.onDefect = ({ code, offset }) =>
      outcome.defects.push([code, offset]);
  }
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

/** The outcome for a byte string, which must be the same however it is cut. */
export function parseEveryWay(body, options) {
  const bytes = latin1(body);
  const whole = outcomeOf([bytes], options);
  for (const size of [1, 2, 3, 300]) {
    assertEquals(outcomeOf(cut(bytes, size), options), whole);
  }
  for (let at = 0; at < Math.min(bytes.length, 200); at++) {
    const halves = [bytes.subarray(0, at), bytes.subarray(at)];
    assertEquals(outcomeOf(halves, options), whole);
  }
  return whole;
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

/** The `entries` that parseFormData gives, with files as arrays, or its `error`. */
export async function formOutcomeOf(message, options) {
  try {
    const form = await parseFormData(message, options);
    const entries = await Array.fromAsync(form, async ([name, value]) => [
      name,
      typeof value === "string" ? value : [value.name, await value.bytes()],
    ]);
    return { entries };
  } catch (error) {
    if (error instanceof MultipartError) return { error: error.code };
    throw error;
  }
}
