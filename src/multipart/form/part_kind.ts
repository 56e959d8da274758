// What a part of a form is, when it has no file name to say so.
import { decoderFor } from "../headers/charset.ts";
import { parseParameters } from "../headers/parameters.ts";

/** A group holds several values of one field. Only its content can show what an undecided part is. */
export type PartKind = "field" | "file" | "group" | "undecided";

const TEXT_TYPE = /^text\/|^application\/(?:.*\+)?(?:json|xml)$/;
const FILE_TYPE =
  /^(?:image|audio|video|font)\/(?!svg)|^application\/(?:pdf|zip|gzip)$/;

/** The kind of a part that has this Content-Type and no file name. */
export function kindOfType(contentType: string | undefined): PartKind {
  if (contentType === undefined) return "field";
  const { type, parameters } = parseParameters(contentType);
  if (!type.includes("/") || TEXT_TYPE.test(type)) return "field";
  if (type === "multipart/mixed") return "group";
  if (FILE_TYPE.test(type)) return "file";
  // Some clients add `charset=utf-8` to every type, so only another one means text.
  const charset = parameters.get("charset");
  const encoding = charset && decoderFor(charset)?.encoding;
  return encoding && encoding !== "utf-8" ? "field" : "undecided";
}

/** Whether `bytes` hold a control character other than white space or an escape. */
export function hasControlBytes(bytes: Uint8Array): boolean {
  return bytes.some((byte) =>
    byte < 9 || byte > 13 && byte < 32 && byte !== 27
  );
}
