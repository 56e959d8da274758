// The parameters of Content-Type and Content-Disposition, as senders write them.
// std's parseMediaType is strict, and throws on `boundary=a=b` or `type=a/b`.
import { trimBlanks } from "./header_block.ts";
import { parseMultipartType } from "./multipart_type.ts";

/** A header value such as `text/plain; charset=utf-8`. */
export interface Parameterized {
  /** What comes before the parameters, in lower case. */
  type: string;
  /** Unquoted values by lower-case name. The first of a name counts. */
  parameters: Map<string, string>;
  /** Of a multipart type, how it contradicts itself. */
  conflict?: string;
}

const PLAIN = /;[ \t]*([^;=\s]+)=(?:"([^"\\]*)"|([^;"\s\\]*))(?=;|$)/y;
const NAME = /;([^;=]*)(=[ \t]*)?/y;
const ESCAPED = /"((?:[^"\\]|\\["\\])*)"[ \t]*(?=;|$)/y;
// Windows paths and browsers' file names come with backslashes that escape nothing.
const LITERAL = /"(.*?)(?:"[ \t]*(?=;|$)|$)/y;
const UNQUOTED = /[^;]*/y;

/** Splits a header value into its type and parameters. Never throws. */
export function parseParameters(value: string): Parameterized {
  const multipart = parseMultipartType(value);
  if (multipart) return multipart;
  const parameters = new Map<string, string>();
  const semicolon = value.indexOf(";");
  let at = semicolon < 0 ? value.length : semicolon;
  const type = value.slice(0, at).trim().toLowerCase();
  const match = (pattern: RegExp): RegExpExecArray | null => {
    pattern.lastIndex = at;
    const found = pattern.exec(value);
    if (found) at = pattern.lastIndex;
    return found;
  };
  const add = (name: string, text: string): void => {
    if (!parameters.has(name)) parameters.set(name, text);
  };
  while (at < value.length) {
    const plain = match(PLAIN);
    if (plain) {
      add(plain[1].toLowerCase(), plain[2] ?? plain[3]);
      continue;
    }
    const [, name, equals] = match(NAME)!;
    if (!equals) continue;
    const text = match(ESCAPED)?.[1].replace(/\\(.)/g, "$1") ??
      match(LITERAL)?.[1] ?? trimBlanks(match(UNQUOTED)![0]);
    add(name.trim().toLowerCase(), text);
  }
  return { type, parameters };
}

/** Writes `; name=value`, with quotes where the value needs them. */
export function formatParameter(name: string, value: string): string {
  return /^[\w.+-]+$/.test(value)
    ? `; ${name}=${value}`
    : `; ${name}="${value.replace(/["\\]/g, "\\$&")}"`;
}
