// Undoing Content-Transfer-Encoding.
import { toByteString } from "../../internal/byte_string.ts";
import { fromBase64 } from "../../internal/bytes.ts";
import { show } from "../../internal/check_option.ts";
import { concat } from "../../internal/std.ts";
import { CR, isBlank, LF } from "./delimiter.ts";
import { MultipartError } from "../error.ts";

/** Decodes the next chunk, and holds back an undecided end unless it is `final`. */
export type Decode = (chunk: Uint8Array, final: boolean) => Uint8Array;

const EQUALS = 0x3d;
/** No line of mail is this long, so this many blanks in a row are content. */
const MAX_PADDING = 1024;

/**
 * Undoes a part's Content-Transfer-Encoding. Damaged base64 fails the stream
 * with a `MultipartError`.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { parseMultipart, TransferDecoderStream } from "@piecewise/http";
 *
 * const mail = new Response(
 *   "--b\r\nContent-Transfer-Encoding: base64\r\n\r\nWm/Dqw==\r\n--b--",
 *   { headers: { "content-type": "multipart/mixed; boundary=b" } },
 * );
 * for await (const part of parseMultipart(mail)) {
 *   const encoding = part.headers.get("content-transfer-encoding");
 *   const content = part.body.pipeThrough(new TransferDecoderStream(encoding));
 *   assertEquals(await new Response(content).text(), "Zoë");
 * }
 * ```
 */
export class TransferDecoderStream
  extends TransformStream<Uint8Array, Uint8Array> {
  /**
   * Makes a decoder for one body.
   *
   * @param encoding The header's value. With none, `7bit`, `8bit` or `binary`,
   * the bytes pass as they are.
   * @throws {MultipartError} If it is none of those, `base64` or `quoted-printable`.
   */
  constructor(encoding: string | null | undefined) {
    const decode = requireDecoder(encoding);
    super({
      transform(chunk, controller) {
        if (!(chunk instanceof Uint8Array)) {
          throw new TypeError("The body must be a stream of Uint8Array");
        }
        const bytes = decode ? decode(chunk, false) : chunk;
        if (bytes.length > 0) controller.enqueue(bytes);
      },
      flush(controller) {
        const bytes = decode?.(new Uint8Array(), true);
        if (bytes?.length) controller.enqueue(bytes);
      },
    });
  }
}

/** A decoder for one body, if the header names base64 or quoted-printable. */
export function startDecoding(encoding: string): Decode | undefined {
  const name = nameOf(encoding);
  if (name === "base64") return base64Decoder();
  if (name === "quoted-printable") return quotedPrintableDecoder();
}

/** Like {@linkcode startDecoding}, but an unknown encoding is an error. */
export function requireDecoder(
  encoding: string | null | undefined,
): Decode | undefined {
  if (!encoding) return;
  const decode = startDecoding(encoding);
  if (decode || /^([78]-?bit|binary|)$/.test(nameOf(encoding))) return decode;
  throw new MultipartError(
    "unknown_transfer_encoding",
    `Cannot decode the part: unknown transfer encoding ${show(encoding)}`,
  );
}

/** Mailers add quotes, comments and semicolons, and repeat the header. */
function nameOf(encoding: string): string {
  return /[^\s"';,]+|$/.exec(encoding.replace(/\([^()]*\)/g, " "))![0]
    .toLowerCase();
}

function base64Decoder(): Decode {
  let held = "";
  let offset = 0;
  const invalid = (problem: string, at: number): MultipartError =>
    new MultipartError(
      "invalid_base64",
      `Cannot decode base64 at byte ${at}: ${problem}`,
      at,
    );
  return (chunk, final) => {
    const text = toByteString(chunk);
    const decoded: Uint8Array[] = [];
    // A call that throws changes no state, so that its sound start can be tried again.
    let rest = held;
    // Some senders encode piece by piece, so padding also comes in the middle.
    const stops = /=[=\t\n\f\r ]*|[^A-Za-z\d+/\t\n\f\r ]|$/g;
    for (let start = 0;; start = stops.lastIndex) {
      const { 0: stop, index } = stops.exec(text)!;
      if (stop && stop[0] !== "=") {
        throw invalid(`unexpected ${show(stop)}`, offset + index);
      }
      const digits = rest + text.slice(start, index).replace(/\s+/g, "");
      const spare = digits.length % 4;
      const ends = final || stop !== "";
      if (ends && spare === 1) {
        throw invalid("it stops within a byte", offset + index);
      }
      rest = ends ? "" : digits.slice(digits.length - spare);
      decoded.push(fromBase64(digits.slice(0, digits.length - rest.length)));
      if (!stop) break;
    }
    held = rest;
    offset += chunk.length;
    return decoded.length === 1 ? decoded[0] : concat(decoded);
  };
}

function quotedPrintableDecoder(): Decode {
  let held = new Uint8Array();
  return (chunk, final) => {
    const bytes = held.length > 0 ? concat([held, chunk]) : chunk;
    const out = new Uint8Array(bytes.length);
    let length = 0;
    let at = 0;
    while (at < bytes.length) {
      const isSign = bytes[at] === EQUALS;
      if (!isSign && !isBlank(bytes[at])) {
        out[length++] = bytes[at++];
        continue;
      }
      if (isSign && !final && at + 2 >= bytes.length) break;
      const escaped = isSign
        ? hexDigit(bytes[at + 1]) * 16 + hexDigit(bytes[at + 2])
        : NaN;
      if (escaped >= 0) {
        out[length++] = escaped;
        at += 3;
        continue;
      }
      let end = at + 1;
      while (end - at < MAX_PADDING && isBlank(bytes[end])) end++;
      const feed = bytes[end] === CR ? end + 1 : end;
      if (feed >= bytes.length && !final) break;
      if (feed >= bytes.length || bytes[feed] === LF) {
        // Blanks at a line's end were added on the way, and `=` joins two lines.
        at = isSign ? feed + 1 : end;
      } else {
        // RFC 2045 advises keeping an `=` that escapes nothing.
        while (at < end) out[length++] = bytes[at++];
      }
    }
    held = new Uint8Array(bytes.subarray(at));
    return out.subarray(0, length);
  };
}

function hexDigit(byte: number): number {
  if (byte >= 0x30 && byte <= 0x39) return byte - 0x30;
  const lower = byte | 0x20;
  return lower >= 0x61 && lower <= 0x66 ? lower - 0x57 : NaN;
}
