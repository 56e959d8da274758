// The mails in an mbox file, as Thunderbird, Gmail's export and git write it.
import { toByteString } from "../../internal/byte_string.ts";
import { isField, lineAt, nextLine } from "../../message/mail.ts";
import { CR, LF } from "../../multipart/delimiter.ts";

const F = 0x46;
/** The sender and a date, which prose that starts with "From" seldom has. */
const DATED_SEPARATOR =
  /^From .* ((Mon|Tue|Wed|Thu|Fri|Sat|Sun),? +\w+ +\w|\d+:\d\d:\d\d)/;
const SEPARATOR = /^From [^:]/;
/** What comes before a forwarded mail, which may have kept its own separator. */
const ENCLOSING = /^content-type:\s*message\/.*(\r?\n.+)*\r?\n\r?\n(?![^])/im;
const ENCLOSING_REACH = 1024;

/** Each mail without its separator, or none if `bytes` is no mailbox. */
export function mailsIn(bytes: Uint8Array): Uint8Array[] {
  const mails: Uint8Array[] = [];
  let start = bytes.findIndex((byte) => byte !== CR && byte !== LF);
  if (!startsMail(bytes, start, SEPARATOR)) return mails;
  const isDated = DATED_SEPARATOR.test(lineAt(bytes, start));
  start = nextLine(bytes, start);
  for (let at = start; at < bytes.length; at = nextLine(bytes, at)) {
    if (!startsMail(bytes, at, isDated ? DATED_SEPARATOR : SEPARATOR)) continue;
    const before = bytes.subarray(Math.max(start, at - ENCLOSING_REACH), at);
    if (ENCLOSING.test(toByteString(before))) continue;
    mails.push(withoutLastBlank(bytes.subarray(start, at)));
    start = nextLine(bytes, at);
  }
  return [...mails, withoutLastBlank(bytes.subarray(start))];
}

function startsMail(bytes: Uint8Array, at: number, line: RegExp): boolean {
  return bytes[at] === F && line.test(lineAt(bytes, at)) &&
    isField(lineAt(bytes, nextLine(bytes, at)));
}

/** The mailbox adds a blank line to each mail. */
function withoutLastBlank(mail: Uint8Array): Uint8Array {
  const blank = /(?<=\n)\r?\n$/.exec(toByteString(mail.subarray(-3)));
  return mail.subarray(0, mail.length - (blank?.[0].length ?? 0));
}
