// What a Content-Type says about reading a body.
import { show } from "../../internal/check_option.ts";
import { MultipartError } from "../error.ts";
import { boundaryProblem, type Framing } from "../parse/options.ts";
import { parseParameters } from "./parameters.ts";

type ContentType = string | null | undefined;

/** The media type in lower case, without parameters. */
export function mediaTypeOf(contentType: ContentType): string {
  return parseParameters(contentType ?? "").type;
}

/** Finds the boundary and subtype, or throws an error that quotes the type. */
export function framingOf(contentType: ContentType, strict: boolean): Framing {
  const { type, parameters, conflict } = parseParameters(contentType ?? "");
  const subject = "Cannot parse multipart body: Content-Type " +
    (typeof contentType === "string" ? show(contentType) : "(none)");
  if (!type.startsWith("multipart/")) {
    throw new MultipartError("not_multipart", `${subject} is not multipart`);
  }
  // A filter in front of us may have chosen the other, and seen other parts.
  if (conflict && strict) {
    throw new MultipartError("invalid_boundary", `${subject} ${conflict}`);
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
  return {
    boundary,
    subtype: subtype.replace(/^x-(byteranges)$/, "$1"),
    charset: parameters.get("charset") || undefined,
  };
}
