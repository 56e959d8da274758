// The header of a part, as one checked byte string with a field on each line.
import { show } from "../../internal/check_option.ts";
import { toByteString } from "../../internal/byte_string.ts";
import { type MultipartError, parseError } from "../error.ts";

/** The pattern of a header's name. */
export const TOKEN = "[\\w!#$%&'*+.^`|~-]+";
const NAME = new RegExp(`^${TOKEN}$`);
const FIELD_START = new RegExp(`^(${TOKEN})[ \\t]*:`);
const FORBIDDEN = /[\0\r]/g;
const ORPHAN = "a continuation line comes before any header";
/** Nearly every header matches this, and then needs no work line by line. */
const TIDY = new RegExp(`^(?:${TOKEN}:[^\\0\\r\\n]*\\r\\n){0,99}(?:\\r\\n)?$`);

/** Whether `name` may name a header. */
export function isHeaderName(name: string): boolean {
  return NAME.test(name);
}

/**
 * Checks a header that starts at `offset`, and unwraps its folded lines. With
 * `onDefect`, a NUL or CR becomes a space, and a line that is no field is left out.
 */
export function readHeaderBlock(
  bytes: Uint8Array,
  offset: number,
  onDefect?: (defect: MultipartError) => void,
): string {
  const text = toByteString(bytes);
  if (TIDY.test(text)) return text;
  const fields: string[][] = [];
  for (const raw of text.split("\n")) {
    const line = raw.endsWith("\r") ? raw.slice(0, -1) : raw;
    const clean = line.replace(FORBIDDEN, " ");
    const isField = FIELD_START.test(line);
    const isFolded = line[0] === " " || line[0] === "\t";
    // RFC 822 allowed blanks before the colon.
    if (isField) fields.push([clean.replace(FIELD_START, "$1:")]);
    else if (isFolded) fields.at(-1)?.push(clean);
    const isSound = clean === line &&
      (isField || line === "" || isFolded && fields.length > 0);
    if (!isSound) {
      const defect = isFolded && clean === line
        ? parseError("orphan_continuation", ORPHAN, offset)
        : parseError(
          "malformed_header",
          `malformed header line ${show(line.slice(0, 60))}`,
          offset,
        );
      if (!onDefect) throw defect;
      onDefect(defect);
    }
    offset += raw.length + 1;
  }
  return fields.map((lines) => unfold(lines) + "\r\n").join("");
}

function unfold(lines: string[]): string {
  if (lines.length === 1) return lines[0];
  return lines.map(trimBlanks).filter((line) => line !== "").join(" ");
}

/** The block's lines. */
export function headerLines(block: string): string[] {
  return block.split("\r\n").filter((line) => line !== "");
}

/** The block as `Headers`. */
export function toHeaders(block: string): Headers {
  const headers = new Headers();
  for (const line of headerLines(block)) {
    const colon = line.indexOf(":");
    headers.append(line.slice(0, colon), line.slice(colon + 1));
  }
  return headers;
}

/** Makes a function that finds a header's first value without any `Headers`. */
export function headerFinder(
  name: string,
): (block: string) => string | undefined {
  const pattern = new RegExp(`^${name}:[ \\t]*(.*)`, "im");
  return (block) => pattern.exec(block)?.[1];
}

/** Unlike `trim`, this spares 0xA0, which may be the last byte of a character. */
export function trimBlanks(text: string): string {
  let [start, end] = [0, text.length];
  while (text[start] === " " || text[start] === "\t") start++;
  while (text[end - 1] === " " || text[end - 1] === "\t") end--;
  return text.slice(start, Math.max(start, end));
}

/** Writes `headers` as lines, with their names in the usual capitals. */
export function formatHeaders(headers: Iterable<[string, string]>): string {
  let block = "";
  for (const [name, value] of headers) {
    // Some batch services match names letter for letter.
    const usual = name.replace(
      /(?<=^|-)(id$|mime\b|[a-z])/g,
      (start) => start.toUpperCase(),
    );
    block += `${usual}: ${value}\r\n`;
  }
  return block;
}
