// Undoes a form's Content-Encoding. `fetch` and some frameworks decode a body and
// keep that header, so the first bytes decide whether a coding is still there.
import { toByteString } from "../../internal/byte_string.ts";
import { show } from "../../internal/check_option.ts";
import { decompress } from "../../internal/decompress.ts";
import { codingOf } from "../../internal/http.ts";
import {
  formatOfBody,
  judgeCoding,
  labelWith,
} from "../../internal/judge_coding.ts";
import { concat } from "../../internal/std.ts";
import { MultipartError } from "../error.ts";
import type { FormBody } from "./body.ts";
import { changesNoByte } from "./false_encoding.ts";
import { type FormLimits, overLimit } from "./options.ts";
import { hasControlBytes } from "./part_kind.ts";

const SAMPLE_SIZE = 512;
const MAX_CODINGS = 4;

/** The codings to undo, outermost first. */
export function codingsToUndo(headers: Headers): string[] {
  const header = codingOf(headers);
  if (!header) return [];
  const codings = header.split(",").map((name) => name.trim()).filter((name) =>
    !changesNoByte(name)
  );
  if (codings.length > MAX_CODINGS) throw unknownCoding(header);
  return codings.reverse();
}

/** Gives the body without `coding`. Its encoded bytes count towards `maxTotalSize` too. */
export async function undoCoding(
  body: FormBody,
  coding: string,
  boundary: string | undefined,
  limits: FormLimits,
): Promise<FormBody> {
  let received = 0;
  let readFailure: unknown;
  let ended = false;
  const read = async (): Promise<Uint8Array | undefined> => {
    const { done, value } = await body.read();
    ended = done;
    if (done) return;
    if (!(value instanceof Uint8Array)) {
      throw new TypeError("The body must be a stream of Uint8Array");
    }
    received += value.length;
    if (received <= limits.maxTotalSize) return value;
    throw overLimit(limits, "maxTotalSize", limits.maxTotalSize);
  };

  const first: Uint8Array[] = [];
  while (!ended && received <= SAMPLE_SIZE) {
    const chunk = await read();
    if (chunk?.length) first.push(chunk);
  }
  const start = concat(first);
  const input = new ReadableStream<Uint8Array>({
    start: (controller) => controller.enqueue(start),
    async pull(controller) {
      const chunk = await read().catch((error) => {
        throw readFailure = error;
      });
      if (chunk) controller.enqueue(chunk);
      else controller.close();
    },
    cancel: (reason) => body.cancel(reason),
  }, { highWaterMark: 0 });

  const isEncoded = await hasCoding(start, coding, boundary);
  const format = isEncoded ? formatOfBody(coding, start) : undefined;
  if (isEncoded && !format) throw unknownCoding(coding);
  const output = (format ? decompress(input, format) : input).getReader();
  return {
    read: () =>
      output.read().catch(async (cause) => {
        if (readFailure !== undefined) throw readFailure;
        if (ended) await body.checkWhole();
        const message = `Cannot parse form: its ${coding} data is damaged or ` +
          "cut short";
        throw new MultipartError("invalid_content_encoding", message, 0, {
          cause,
        });
      }),
    cancel: (reason) => output.cancel(reason),
    checkWhole: body.checkWhole,
  };
}

/** A decoded form starts with text, though a file may follow its first boundary. */
async function hasCoding(
  start: Uint8Array,
  coding: string,
  boundary: string | undefined,
): Promise<boolean> {
  let bytes = start.subarray(0, SAMPLE_SIZE);
  const at = boundary ? toByteString(bytes).indexOf(boundary) : -1;
  if (at >= 0) bytes = bytes.subarray(0, at + boundary!.length);
  if (hasControlBytes(bytes)) return true;
  const label = labelWith({ headers: new Headers() }, coding);
  const whole = bytes.length === start.length;
  return await judgeCoding(label, { bytes, whole }) !== "decoded";
}

function unknownCoding(coding: string): MultipartError {
  return new MultipartError(
    "unknown_content_encoding",
    `Cannot parse form: Content-Encoding ${show(coding)} is not supported. ` +
      "Send gzip, deflate, br or none",
  );
}
