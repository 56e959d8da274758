// The mails in an mbox file, as Thunderbird, Gmail's export and git write it.
import { fromByteString, toByteString } from "../../internal/byte_string.ts";
import { isField, lineAt, nextLine } from "../../message/mail.ts";
import { CR, LF } from "../../multipart/parse/delimiter.ts";

/** How the lines that matter start: `From`, a type, its folds and delimiters. */
const TELLING = new Set(fromByteString("FCc \t-"));
/** The sender and a date, which prose that starts with "From" seldom has. */
const DATED_SEPARATOR =
  /^From .* ((Mon|Tue|Wed|Thu|Fri|Sat|Sun),? +\w+ +\w|\d+:\d\d:\d\d)/;
const SEPARATOR = /^From [^:]/;
const BOUNDARY = /^(?:content-type:|[ \t]).*\bboundary *= *"?([^";\r\n]+)/i;

/** Each mail without its separator, or none if `bytes` is no mailbox. */
export function mailsIn(bytes: Uint8Array): Uint8Array[] {
  const first = bytes.findIndex((byte) => byte !== CR && byte !== LF);
  if (first < 0 || !startsMail(bytes, first, SEPARATOR)) return [];
  const starts = separatorsFrom(bytes, first);
  return starts.map((start, index) =>
    withoutLastBlank(bytes.subarray(nextLine(bytes, start), starts[index + 1]))
  );
}

/**
 * An attached patch or mail may keep a separator of its own. So one that lies
 * in a multipart body, which is closed later, is content.
 */
function separatorsFrom(bytes: Uint8Array, first: number): number[] {
  const isDated = DATED_SEPARATOR.test(lineAt(bytes, first));
  const separator = isDated ? DATED_SEPARATOR : SEPARATOR;
  const starts: number[] = [];
  /** For each awaited closing delimiter, how many mails had begun before its body. */
  const open = new Map<string, number>();
  for (let at = first; at < bytes.length; at = nextLine(bytes, at)) {
    if (!TELLING.has(bytes[at])) continue;
    if (startsMail(bytes, at, separator)) starts.push(at);
    const line = lineAt(bytes, at).trimEnd();
    const boundary = BOUNDARY.exec(line)?.[1];
    if (boundary) open.set(`--${boundary}--`, starts.length);
    starts.splice(open.get(line) ?? starts.length);
    open.delete(line);
  }
  return starts;
}

function startsMail(bytes: Uint8Array, at: number, line: RegExp): boolean {
  return line.test(lineAt(bytes, at)) &&
    isField(lineAt(bytes, nextLine(bytes, at)));
}

/** The mailbox adds a blank line to each mail. */
function withoutLastBlank(mail: Uint8Array): Uint8Array {
  const blank = /(?<=\n)\r?\n$/.exec(toByteString(mail.subarray(-3)));
  return mail.subarray(0, mail.length - (blank?.[0].length ?? 0));
}
