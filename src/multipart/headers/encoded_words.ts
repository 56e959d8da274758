// RFC 2047's `=?utf-8?B?…?=`, which .NET and mail put in names, often loosely.
import {
  decodeByteString,
  fromByteString,
  toByteString,
} from "../../internal/byte_string.ts";
import { decoderFor } from "./charset.ts";
import { unescapeHex } from "./extended_value.ts";
import { startDecoding } from "../parse/transfer_decoder.ts";

// The text may have blanks and question marks, but not the start of a next word.
const WORD =
  /=\?([\w.:-]+)(?:\*[\w-]*)?\?([bq])\?((?:[^?]|(?<!=)\?(?!=))*)\?=/gi;

/** Neighbouring words of one charset. Senders cut them within a character. */
interface Run {
  start: number;
  end: number;
  charset: string;
  words: { isBase64: boolean; text: string }[];
}

/** Reads a byte string as text. Words that cannot be decoded stay as they are. */
export function decodeWords(raw: string): string {
  let text = "";
  let at = 0;
  for (const run of findRuns(raw)) {
    const decoded = decodeRun(run);
    if (decoded === undefined) continue;
    const between = raw.slice(at, run.start);
    if (at === 0 || !isSpacing(between)) text += decodeByteString(between);
    text += decoded;
    at = run.end;
  }
  return text + decodeByteString(raw.slice(at));
}

function isSpacing(text: string): boolean {
  return /^[ \t]*$/.test(text);
}

function findRuns(raw: string): Run[] {
  const runs: Run[] = [];
  for (const found of raw.matchAll(WORD)) {
    const { index: start, 0: whole, 2: encoding, 3: text } = found;
    const charset = found[1].toLowerCase();
    const word = { isBase64: encoding.toLowerCase() === "b", text };
    const end = start + whole.length;
    const last = runs.at(-1);
    if (last?.charset === charset && isSpacing(raw.slice(last.end, start))) {
      last.words.push(word);
      last.end = end;
    } else runs.push({ start, end, charset, words: [word] });
  }
  return runs;
}

function decodeRun({ charset, words }: Run): string | undefined {
  const decoder = decoderFor(charset);
  if (!decoder) return undefined;
  const bytes = bytesOf(words);
  if (bytes === undefined) return undefined;
  // ISO-2022-JP ends each word with an escape, and forbids two in a row.
  const joined = fromByteString(bytes.replaceAll("\x1b(B\x1b", "\x1b"));
  // Each word may have brought a byte-order mark.
  return decoder.decode(joined).replaceAll("\ufeff", "");
}

/** The words' bytes as a byte string, unless their base64 is damaged. */
function bytesOf(words: Run["words"]): string | undefined {
  const decode = startDecoding("base64")!;
  // Words without padding are whole, or else one text that was cut anywhere.
  const wasCut = words.some((word) => word.isBase64 && !isWhole(word.text));
  try {
    return words.map(({ isBase64, text }, index) => {
      if (!isBase64) return unescapeHex(text.replaceAll("_", " "), "=");
      const goesOn = wasCut && words[index + 1]?.isBase64;
      return toByteString(decode(fromByteString(text), !goesOn));
    }).join("");
  } catch {
    return undefined;
  }
}

/** Whether base64 stops where an encoder would, with no bits of a next byte. */
function isWhole(text: string): boolean {
  const digits = text.replace(/[= \t]/g, "");
  const spare = digits.length % 4;
  const lastDigits = spare === 2 ? /[AQgw]$/ : /[AEIMQUYcgkosw048]$/;
  return spare === 0 || (spare > 1 && lastDigits.test(digits));
}
