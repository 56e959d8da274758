// Text in the charsets that senders use.
import {
  encodeByteString,
  fromByteString,
} from "../../internal/byte_string.ts";
import { isUtf8 } from "../../internal/bytes.ts";
import { show } from "../../internal/check_option.ts";
import { MultipartError } from "../error.ts";
import { parseParameters } from "./parameters.ts";

const utf8 = new TextDecoder();

/** Windows, Java and Python name these by number, unlike the web. */
const CODE_PAGES: Record<string, string | undefined> = {
  874: "windows-874",
  932: "shift_jis",
  936: "gbk",
  949: "euc-kr",
  950: "big5",
  1200: "utf-16le",
  1201: "utf-16be",
  10000: "macintosh",
  20127: "us-ascii",
  20866: "koi8-r",
  20932: "euc-jp",
  21866: "koi8-u",
  28605: "iso-8859-15",
  50220: "iso-2022-jp",
  50221: "iso-2022-jp",
  51932: "euc-jp",
  51949: "euc-kr",
  54936: "gb18030",
  65001: "utf-8",
};

/** A decoder for `charset`, or nothing if the platform does not know it. */
export function decoderFor(charset: string): TextDecoder | undefined {
  const name = charset.trim().toLowerCase();
  const page = /^(?:x-)?(?:cp|ms|windows|win)[-_]?(\d+)$/.exec(name)?.[1];
  const labels = page
    ? [CODE_PAGES[page] ?? `cp${page}`.replace(/^cp2859/, "iso-8859-")]
    : [name, name.replaceAll("_", "-"), name.replace(/[-_]/g, "")];
  for (const label of labels) {
    try {
      return new TextDecoder(label);
    } catch {
      // The next spelling may be known.
    }
  }
}

/** The `charset` parameter of a Content-Type, unless it is empty. */
export function charsetOf(contentType?: string | null): string | undefined {
  if (!contentType || !/charset/i.test(contentType)) return undefined;
  return parseParameters(contentType).parameters.get("charset") || undefined;
}

/** Decodes a body by its type's charset, or else by `fallback`, or as UTF-8. */
export function decodeText(
  bytes: Uint8Array,
  contentType: string | null | undefined,
  fallback?: string,
): string {
  const own = charsetOf(contentType);
  // JSON is UTF-8, whatever the text around it is.
  const charset = own ??
    (fallback && !/^[^;]*[/+]json\b/i.test(contentType ?? "") && fallback);
  if (!charset || /^utf-8$/i.test(charset)) return utf8.decode(bytes);
  // The platform reads "utf-16" as little-endian, whatever its mark says.
  const bigEndian = /^utf[-_]?16$/i.test(charset) && bytes[0] === 0xfe;
  const decoder = decoderFor(bigEndian ? "utf-16be" : charset);
  if (decoder) return decoder.decode(bytes);
  if (!own && isUtf8(bytes)) return utf8.decode(bytes);
  const message = `Cannot decode text: unknown charset ${show(charset)}`;
  throw new MultipartError("unknown_charset", message);
}

/** Like {@linkcode decodeText}, but a value may begin with U+FEFF. */
export function decodeField(
  bytes: Uint8Array,
  contentType: string | undefined,
  fallback: string | undefined,
): string {
  const text = decodeText(bytes, contentType, fallback);
  const marked = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf;
  return marked && text === utf8.decode(bytes) ? `\ufeff${text}` : text;
}

/**
 * Turns a header in `charset` into UTF-8, unless it is that already. This comes
 * before parsing, as a Shift_JIS character may end in the byte of a backslash.
 */
export function recodeHeader(header: string, charset?: string): string {
  if (!charset || isPlainAscii(header)) return header;
  const [bytes, decoder] = [fromByteString(header), decoderFor(charset)];
  if (!decoder || /^utf-/.test(decoder.encoding)) return header;
  if (decoder.encoding !== "iso-2022-jp" && isUtf8(bytes)) return header;
  return encodeByteString(decoder.decode(bytes));
}

/** Whether `text` is ASCII without the escapes of ISO-2022-JP. */
export function isPlainAscii(text: string): boolean {
  return !/[^\t\n\r -~]/.test(text);
}
