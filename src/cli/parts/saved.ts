// Finds the message in a file, as tools and editors have saved it.
import { fromByteString, toByteString } from "../../internal/byte_string.ts";
import { show } from "../../internal/check_option.ts";
import { describeError } from "../../internal/errors.ts";
import { type Fields, readMail } from "../../message/mail.ts";
import { containerOf } from "../../message/read_parts.ts";
import { Reading } from "../../message/reading.ts";
import { TreeNode } from "../../message/tree_node.ts";
import { CR, LF } from "../../multipart/parse/delimiter.ts";
import { MultipartError } from "../../multipart/error.ts";
import { type Limits, resolveLimits } from "../../multipart/parse/options.ts";
import { REACH, readBare } from "./bare.ts";
import { isCapture, readCapture } from "./capture.ts";
import { mailsIn } from "./mailbox.ts";
import { type Outline, outline } from "./outline.ts";

/** What could be read of a file, and the faults that were passed. */
export interface Saved {
  tree: Outline;
  defects: MultipartError[];
}

/** Mail that has passed many servers has a long header. */
const LIMITS = resolveLimits({
  maxHeaderSize: 1 << 20,
  maxPreambleSize: REACH,
});
/** No editor has changed a larger file. */
const LARGEST_EDITED = 64 << 20;
const MAIL_START = /^[\r\n]*(?=(?!--)[!-9;-~]+[ \t]*:)/;
const MIME_HEADER =
  /^(mime-version|content-(type|disposition|transfer-encoding))[ \t]*:/im;

/** Reads a bare body, a message with its headers, or a mailbox. */
export async function readSaved(
  file: Uint8Array,
  boundary?: string,
): Promise<Saved> {
  const bytes = withoutMark(file);
  const asItIs = read(bytes, boundary);
  let best = await asItIs.catch(() => undefined);
  if (best?.defects.length === 0 || bytes.length > LARGEST_EDITED) {
    return asItIs;
  }
  // An editor that changes line ends also changes lengths that were announced.
  const text = toByteString(bytes);
  const hasOnlyReturns = bytes.includes(CR) && !bytes.includes(LF);
  for (const lineEnd of ["\r\n", "\n"]) {
    const edited = fromByteString(text.replace(/\r{0,2}\n|\r/g, lineEnd));
    const saved = await read(edited, boundary).catch(() => undefined);
    if (saved?.defects.length === 0) return saved;
    // Otherwise the change is unproven, and could spoil binary content.
    if (hasOnlyReturns) best = saved ?? best;
  }
  return best ?? asItIs;
}

function withoutMark(bytes: Uint8Array): Uint8Array {
  const mark = bytes.subarray(0, 3).toHex();
  if (mark === "efbbbf") return bytes.subarray(3);
  if (!/^(fffe|feff)/.test(mark)) return bytes;
  // Windows PowerShell saves redirected output as UTF-16.
  const decoder = new TextDecoder(bytes[0] === 0xff ? "utf-16le" : "utf-16be");
  return new TextEncoder().encode(decoder.decode(bytes));
}

async function read(bytes: Uint8Array, boundary?: string): Promise<Saved> {
  const defects: MultipartError[] = [];
  const limits = { ...LIMITS, onDefect: defects.push.bind(defects) };
  const mails = boundary === undefined ? mailsIn(bytes) : [];
  if (mails.length > 1) {
    const parts = mails.map((mail, index) => readListed(mail, index, defects));
    const type = "application/mbox";
    const tree = { part: "", type, size: bytes.length, headers: {}, parts };
    return { tree, defects };
  }
  const fields = mails.length === 1
    ? readMail(mails[0], limits)
    : boundary === undefined
    ? await readMessage(bytes, limits)
    : readBare(bytes, boundary);
  return { tree: outlineOf(fields, limits, ""), defects };
}

function outlineOf(fields: Fields, limits: Limits, part: string): Outline {
  const node = new TreeNode(fields, new Reading(limits));
  return outline(node, part, limits.onDefect!);
}

/** Reads one mail of a mailbox. Its faults say which, and spare the others. */
function readListed(
  mail: Uint8Array,
  index: number,
  defects: MultipartError[],
): Outline {
  const part = String(index + 1);
  const onDefect = ({ code, message, offset }: MultipartError): void => {
    defects.push(new MultipartError(code, `Mail ${part}: ${message}`, offset));
  };
  const limits = { ...LIMITS, onDefect };
  try {
    return outlineOf(readMail(mail, limits), limits, part);
  } catch (error) {
    onDefect(new MultipartError("malformed_message", describeError(error)));
    const type = "message/rfc822";
    return { part, type, size: mail.length, headers: {}, content: mail };
  }
}

async function readMessage(bytes: Uint8Array, limits: Limits): Promise<Fields> {
  const text = toByteString(bytes.subarray(0, REACH));
  if (isCapture(text)) {
    const message = await readCapture(bytes, limits);
    const type = message.headers.get("content-type");
    if (!type) return readBare(bytes, undefined);
    if (containerOf(type)) return message;
    throw new Error(
      `The message is not multipart: its Content-Type is ${show(type)}`,
    );
  }
  const start = MAIL_START.exec(text)?.[0].length;
  // A preamble can look like a header, but has no type before the first delimiter.
  const [header] = text.slice(start).split(/^--|\n\r?\n/m, 1);
  // A form's field is no mail, but the rest of a body whose start was lost.
  if (/^content-disposition: *form-data/im.test(header)) {
    throw new Error(
      "The input starts within a form: its first delimiter is missing",
    );
  }
  return start !== undefined && MIME_HEADER.test(header)
    ? readMail(bytes, limits, start)
    : readBare(bytes, undefined);
}
