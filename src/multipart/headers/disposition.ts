// The names in a Content-Disposition, in each of the encodings that senders use.
import {
  decodeByteString,
  fromByteString,
} from "../../internal/byte_string.ts";
import { decoderFor } from "./charset.ts";
import { decodeWords } from "./encoded_words.ts";
import { formatExtended, readExtended } from "./extended_value.ts";
import { type Parameterized, parseParameters } from "./parameters.ts";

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
  const extended = decodeExtended(parameters, key);
  if (extended !== undefined) return extended;
  const raw = parameters.get(key);
  if (raw === undefined || !/[%=\x80-\xff]/.test(raw)) return raw;
  const text = decodeWords(raw);
  // Browsers escape these three, and leave every other percent sign alone.
  return type === "form-data"
    ? text.replace(/%(22|0D|0A)/g, decodeURIComponent)
    : text;
}

/**
 * A part's file name. Older mail has it only in the `name` of its Content-Type.
 * In a form that does not count, as it would turn a field into a file, so
 * give no `contentType` there.
 */
export function fileNameOf(
  disposition: Parameterized,
  contentType: string | null | undefined,
): string | undefined {
  const filename = dispositionName(disposition, "filename");
  if (filename !== undefined || !contentType) return filename;
  if (disposition.type === "form-data") return undefined;
  return dispositionName(parseParameters(contentType), "name");
}

/** Writes a form field's Content-Disposition as browsers do. */
export function formatDisposition(name?: string, filename?: string): string {
  let value = name === undefined ? "attachment" : "form-data";
  for (const [key, text] of [["name", name], ["filename", filename]] as const) {
    if (text === undefined) continue;
    value += `; ${key}="${text.replace(/["\r\n]/g, encodeURIComponent)}"`;
    if (isAmbiguous(text, name !== undefined)) {
      value += formatExtended(key, text);
    }
  }
  return value;
}

/** Whether a reader would take `text`, in quotes, for some other text. */
function isAmbiguous(text: string, isFormData: boolean): boolean {
  return /\\\\|\\$|=\?.*\?=/.test(text) ||
    (isFormData ? /%(22|0D|0A)/ : /["\r\n]/).test(text);
}

function decodeExtended(
  parameters: Map<string, string>,
  key: string,
): string | undefined {
  const value = readExtended(parameters, key);
  if (!value) return undefined;
  const { bytes, charset, isEscaped } = value;
  // Some mailers cut encoded words into numbered pieces.
  if (!isEscaped) return decodeWords(bytes);
  // A name may begin with U+FEFF, which a decoder would drop.
  if (!charset || /^utf-?8$/i.test(charset)) return decodeByteString(bytes);
  return decoderFor(charset)?.decode(fromByteString(bytes));
}
