// A request or response as `curl -i` or a proxy has saved it.
import { toByteString } from "../../internal/byte_string.ts";
import { show } from "../../internal/check_option.ts";
import { decompress } from "../../internal/decompress.ts";
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import { codingOf } from "../../internal/http.ts";
import { formatOfBody } from "../../internal/judge_coding.ts";
import { readHttpHead, unchunked } from "../../message/embedded.ts";
import { boundaryOf } from "../../message/framing.ts";
import type { Headed } from "../../message/mail.ts";
import { MultipartError } from "../../multipart/error.ts";
import type { Limits } from "../../multipart/parse/options.ts";

/** The most that is read, before and after decompressing. */
export const MOST_BYTES = 1024 ** 3;

const STATUS_LINE = /^\s*HTTP\/[\d.]+ +\d{3}\b/;
const REQUEST_LINE = /^\s*[A-Z]+ \S+ HTTP\/[\d.]+[ \t]*\r?\n/;

/** Whether a file that opens with `text` is HTTP. */
export function isCapture(text: string): boolean {
  return STATUS_LINE.test(text) || REQUEST_LINE.test(text);
}

/** Reads the last message, with its chunks joined and its body decompressed. */
export async function readCapture(
  bytes: Uint8Array,
  limits: Limits,
): Promise<Headed> {
  let message = readHttpHead(bytes, limits);
  // `curl -i` also saves the headers of interim answers and redirects.
  while (STATUS_LINE.test(toByteString(message.body.subarray(0, 32)))) {
    message = readHttpHead(message.body, limits);
  }
  let body = unchunked(message, 0) ?? message.body;
  const boundary = boundaryOf(message.headers.get("content-type"));
  const codings = codingOf(message.headers)?.split(",") ?? [];
  for (const coding of boundary ? codings.reverse() : []) {
    // `curl --compressed` decodes the body, and keeps the header.
    const text = toByteString(body.subarray(0, limits.maxPreambleSize));
    const [before, after] = text.split(`--${boundary}`, 2);
    const isPlain = after !== undefined &&
      /^([\t\r\n -~\xa0-\xff]*\n)?$/.test(before);
    if (isPlain || body.length === 0) break;
    body = await decoded(body, coding.trim(), limits);
  }
  return { ...message, body };
}

async function decoded(
  body: Uint8Array,
  coding: string,
  { onDefect }: Limits,
): Promise<Uint8Array> {
  const format = formatOfBody(coding, body);
  const subject = `The body is compressed as ${show(coding)}`;
  if (!format) {
    throw new Error(
      `${subject}, which cannot be undone here: save it with curl --compressed`,
    );
  }
  const out = new GrowingBuffer();
  try {
    const source = new Blob([body as Uint8Array<ArrayBuffer>]).stream();
    for await (const chunk of decompress(source, format)) {
      out.push(chunk);
      if (out.length > MOST_BYTES) break;
    }
  } catch (cause) {
    const message = `${subject}, and is damaged or cut short`;
    const defect = new MultipartError("truncated_body", message, 0, { cause });
    if (!onDefect || out.length === 0) throw defect;
    onDefect(defect);
  }
  if (out.length <= MOST_BYTES) return out.take();
  throw new Error(`${subject}, and holds over 1 GiB, the most that is read`);
}
