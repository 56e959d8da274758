// The names in a Content-Disposition, in each of the encodings that senders use.
import { fromBase64 } from "../internal/bytes.ts";
import { decodeByteString, fromByteString } from "../internal/byte_string.ts";
import { decoderFor } from "./charset.ts";
import type { Parameterized } from "./parameters.ts";

const ENCODED_WORD = /=\?([\w-]+)\?([bq])\?([^?\s]*)\?=(?:\s+(?==\?))?/gi;
const PLAIN_FORM_FIELD =
  /^content-disposition: form-data; name="([^"\\%=\r\x80-\xff]*)"(?:; filename="[^"\\\r]*")?\r/i;

/** A short cut to the name, for a header that starts as browsers write it. */
export function plainFormName(header: string): string | undefined {
  return PLAIN_FORM_FIELD.exec(header)?.[1];
}

/** Gives the `name` or `filename` parameter as the sender meant it. */
export function dispositionName(
  { type, parameters }: Parameterized,
  key: "name" | "filename",
): string | undefined {
  const extended = readExtended(parameters, key);
  if (extended !== undefined) return extended;
  const raw = parameters.get(key);
  if (raw === undefined || !/[%=\x80-\xff]/.test(raw)) return raw;
  const text = decodeByteString(raw).replace(ENCODED_WORD, decodeWord);
  // Browsers escape these three, and leave every other percent sign alone.
  return type === "form-data"
    ? text.replace(/%(22|0D|0A)/g, decodeURIComponent)
    : text;
}

/** Writes a form field's Content-Disposition as browsers do. */
export function formatDisposition(name?: string, filename?: string): string {
  let value = name === undefined ? "attachment" : "form-data";
  for (const [key, text] of [["name", name], ["filename", filename]]) {
    if (text === undefined) continue;
    value += `; ${key}="${text.replace(/["\r\n]/g, encodeURIComponent)}"`;
    if (isAmbiguous(text, name !== undefined)) {
      const escaped = encodeURIComponent(text.toWellFormed())
        .replace(/['()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16)}`);
      value += `; ${key}*=UTF-8''${escaped}`;
    }
  }
  return value;
}

/** Whether a reader would take `text`, in quotes, for some other text. */
function isAmbiguous(text: string, isFormData: boolean): boolean {
  return /\\\\|\\$|=\?.*\?=/.test(text) ||
    (isFormData ? /%(22|0D|0A)/ : /["\r\n]/).test(text);
}

/** RFC 8187's `filename*=`, and RFC 2231's numbered pieces, which mail uses. */
function readExtended(
  parameters: Map<string, string>,
  key: string,
): string | undefined {
  if (parameters.size === 1 && parameters.has(key)) return undefined;
  const whole = parameters.get(`${key}*`);
  const pieces = whole === undefined ? [] : [{ text: whole, escaped: true }];
  while (whole === undefined) {
    const name = `${key}*${pieces.length}`;
    const text = parameters.get(`${name}*`) ?? parameters.get(name);
    if (text === undefined) break;
    pieces.push({ text, escaped: parameters.has(`${name}*`) });
  }
  if (pieces.length === 0) return undefined;
  const [prefix = "", charset] =
    pieces[0].escaped && /^([^']*)'[^']*'/.exec(pieces[0].text) || [];
  const bytes = pieces
    .map(({ text, escaped }) => escaped ? unescapeHex(text, "%") : text)
    .join("").slice(prefix.length);
  if (!charset) return decodeByteString(bytes);
  // A name may begin with U+FEFF, which a decoder would drop.
  if (/^utf-?8$/i.test(charset)) return decodeByteString(bytes);
  return decoderFor(charset)?.decode(fromByteString(bytes));
}

/** RFC 2047's `=?utf-8?B?…?=`, which .NET and mail put in quotes. */
function decodeWord(
  word: string,
  charset: string,
  encoding: string,
  text: string,
): string {
  try {
    const bytes = encoding.toLowerCase() === "b"
      ? fromBase64(text)
      : fromByteString(unescapeHex(text.replaceAll("_", " "), "="));
    return decoderFor(charset)?.decode(bytes) ?? word;
  } catch {
    return word;
  }
}

/** Turns each `%41` or `=41` of a byte string into its byte. */
export function unescapeHex(text: string, sign: "%" | "="): string {
  return text.replace(
    sign === "%" ? /%([\da-f]{2})/gi : /=([\da-f]{2})/gi,
    (_, hex: string) => String.fromCharCode(parseInt(hex, 16)),
  );
}
