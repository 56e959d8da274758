// URL-encoded forms. `URLSearchParams` has no limits, and knows only UTF-8.
import { fromByteString, toByteString } from "../../internal/byte_string.ts";
import { decodeField, isPlainAscii } from "../headers/charset.ts";
import { unescapeHex } from "../headers/extended_value.ts";
import { declaredCharset } from "../parse/charset_field.ts";
import type { FormBody } from "./body.ts";
import { type FormLimits, overLimit } from "./options.ts";

/**
 * Reads a URL-encoded form. `charset` counts unless a `_charset_` names another.
 * Nothing in such a form marks its end, so only its request can tell of a cut.
 */
export async function readUrlEncoded(
  source: FormBody,
  limits: FormLimits,
  charset: string | undefined,
): Promise<FormData> {
  const fields: [name: string, value: string][] = [];
  let [received, offset, fieldBytes] = [0, 0, 0];
  let declared: string | undefined;

  const add = (pair: string): void => {
    const start = offset;
    offset += pair.length + 1;
    if (pair === "") return;
    const equals = pair.includes("=") ? pair.indexOf("=") : pair.length;
    const name = unescape(pair.slice(0, equals));
    const value = unescape(pair.slice(equals + 1));
    fieldBytes += name.length + value.length;
    const passed = fields.length >= limits.maxFields && "maxFields" ||
      name.length > limits.maxHeaderSize && "maxHeaderSize" ||
      value.length > limits.maxFieldSize && "maxFieldSize" ||
      fieldBytes > limits.maxTotalFieldSize && "maxTotalFieldSize";
    if (passed) throw overLimit(limits, passed, start);
    declared ??= declaredCharset(name, value);
    fields.push([name, value]);
  };

  // An escape takes three bytes, so a longer pair is sure to pass a limit.
  const longestValue = Math.min(limits.maxFieldSize, limits.maxTotalFieldSize);
  const longestPair = 3 * (limits.maxHeaderSize + longestValue) + 1;
  let open = "";
  while (true) {
    const { done, value } = await source.read();
    if (done) break;
    if (!(value instanceof Uint8Array)) {
      throw new TypeError("The body must be a stream of Uint8Array");
    }
    const text = toByteString(
      value.subarray(0, limits.maxTotalSize - received),
    );
    let at = 0;
    for (let end; (end = text.indexOf("&", at)) >= 0; at = end + 1) {
      add(open + text.slice(at, end));
      open = "";
    }
    open += text.slice(at);
    if (open.length > longestPair) add(open);
    received += value.length;
    if (received > limits.maxTotalSize) {
      throw overLimit(limits, "maxTotalSize", limits.maxTotalSize);
    }
  }
  await source.checkWhole();
  add(open);

  const decode = (text: string): string =>
    isPlainAscii(text)
      ? text
      : decodeField(fromByteString(text), undefined, declared ?? charset);
  const form = new FormData();
  for (const [name, value] of fields) form.append(decode(name), decode(value));
  return form;
}

function unescape(text: string): string {
  return /[+%]/.test(text) ? unescapeHex(text.replaceAll("+", " "), "%") : text;
}
