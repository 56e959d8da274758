// What a Content-Type says about reading a body.
import { show } from "../internal/check_option.ts";
import { MultipartError } from "./error.ts";
import { boundaryProblem, type Framing } from "./options.ts";
import { parseParameters } from "./parameters.ts";

type ContentType = string | null | undefined;

const utf8 = new TextDecoder();

/** The media type in lower case, without parameters. */
export function mediaTypeOf(contentType: ContentType): string {
  return parseParameters(contentType ?? "").type;
}

/** Finds the boundary and subtype, or throws an error that quotes the type. */
export function framingOf(contentType: ContentType, strict: boolean): Framing {
  const { type, parameters } = parseParameters(contentType ?? "");
  const subject = "Cannot parse multipart body: Content-Type " +
    (typeof contentType === "string" ? show(contentType) : "(none)");
  if (!type.startsWith("multipart/")) {
    throw new MultipartError("not_multipart", `${subject} is not multipart`);
  }
  const boundary = parameters.get("boundary");
  if (!boundary) {
    throw new MultipartError("invalid_boundary", `${subject} has no boundary`);
  }
  const problem = boundaryProblem(boundary, strict);
  if (problem) {
    const message = `${subject} has a bad boundary, which ${problem}`;
    throw new MultipartError("invalid_boundary", message);
  }
  // Old servers still use the name from before the standard.
  const subtype = type.slice("multipart/".length);
  return { boundary, subtype: subtype.replace(/^x-(byteranges)$/, "$1") };
}

/** A decoder for `charset`, or nothing if the platform does not know it. */
export function decoderFor(charset: string): TextDecoder | undefined {
  try {
    return new TextDecoder(charset);
  } catch {
    return undefined;
  }
}

/** Decodes a body by its type's charset, or else as UTF-8. */
export function decodeText(
  bytes: Uint8Array,
  contentType: ContentType,
): string {
  const charset = contentType &&
    parseParameters(contentType).parameters.get("charset");
  if (!charset) return utf8.decode(bytes);
  // The platform reads "utf-16" as little-endian, whatever its mark says.
  const bigEndian = /^utf-?16$/i.test(charset) && bytes[0] === 0xfe;
  const decoder = decoderFor(bigEndian ? "utf-16be" : charset);
  if (decoder) return decoder.decode(bytes);
  const message = `Cannot decode text: unknown charset ${show(charset)}`;
  throw new MultipartError("unknown_charset", message);
}
