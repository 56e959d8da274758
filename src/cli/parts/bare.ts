// A body that was saved without its Content-Type.
import { toByteString } from "../../internal/byte_string.ts";
import type { Fields } from "../../message/mail.ts";
import { formatParameter } from "../../multipart/headers/parameters.ts";

/** How far from either end of a file its first and last delimiters may be. */
export const REACH = 1 << 16;

/** Gives the body a type, with the `given` boundary or the one that it shows. */
export function readBare(body: Uint8Array, given: string | undefined): Fields {
  const text = toByteString(body.subarray(0, REACH));
  const boundary = given ?? findBoundary(text, body);
  // The length of a byte range is counted, because it may hold the boundary.
  const [firstHeader] = text.slice(text.indexOf(`--${boundary}`)).split(
    /\n\r?\n/,
    1,
  );
  const subtype = /^content-range: *bytes/im.test(firstHeader)
    ? "byteranges"
    : /^content-disposition: *form-data/im.test(firstHeader)
    ? "form-data"
    : "mixed";
  const type = `multipart/${subtype}${formatParameter("boundary", boundary)}`;
  return { headers: { "content-type": type }, body };
}

/**
 * The first line that is closed near the end, repeated, or followed by a header.
 * The last two keep a truncated body from being passed over for one inside it.
 */
function findBoundary(text: string, body: Uint8Array): string {
  const linesOf = (text: string): { name: string; next: string }[] =>
    Array.from(
      text.matchAll(/^--(.*)(?=\r?\n?(.*))/gm),
      ([, name, next]) => ({ name: name.trimEnd(), next }),
    ).filter(({ name }) => name !== "");
  const ending = toByteString(body.subarray(-REACH));
  const lastLines = linesOf(ending);
  const closings = new Set(lastLines.map(({ name }) => name));
  // Dashes alone are mostly a rule in a text, but some clients' boundary is `-`.
  const lines = linesOf(text).filter(({ name, next }) =>
    /[^-]/.test(name) || /^content-[\w-]+:/i.test(next) ||
    (lastLines.at(-1)?.name === `${name}--` && /^([\w-]+:|$)/.test(next))
  );
  const alike = Map.groupBy(lines, ({ name }) => name);
  const boundary =
    lines.find(({ name, next }) =>
      closings.has(`${name}--`) || alike.get(name)!.length > 1 ||
      /^[\w-]+:/.test(next)
    )?.name ?? lines[0]?.name.replace(/--$/, "");
  if (boundary) return boundary;
  throw new Error(
    body.length === 0
      ? "The input is empty"
      : "The input is not multipart: it has no Content-Type and no delimiter line",
  );
}
