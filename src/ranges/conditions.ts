// The conditional headers of a GET or HEAD, in the order of RFC 9110, 13.2.2.
import { parseHttpDate } from "../internal/http.ts";

/** What tells one version of an entity from another. */
interface Validators {
  etag: string;
  /** In whole seconds, as a header has it. */
  modified: Date | undefined;
}

/** The status with which the request's preconditions end it, if they do. */
export function failedPrecondition(
  headers: Headers,
  { etag, modified }: Validators,
): 304 | 412 | undefined {
  const age = (name: string): number =>
    Number(modified) - parseHttpDate(headers.get(name));
  const [match, noneMatch] = [
    headers.get("if-match"),
    headers.get("if-none-match"),
  ];
  const holds = match === null
    ? !(age("if-unmodified-since") > 0)
    : tagsOf(match).some((tag) =>
      tag === "*" || (tag === etag && !isWeak(tag))
    );
  if (!holds) return 412;
  const unchanged = noneMatch === null
    ? age("if-modified-since") <= 0
    : tagsOf(noneMatch).some((tag) =>
      tag === "*" || opaque(tag) === opaque(etag)
    );
  return unchanged ? 304 : undefined;
}

/** Whether If-Range, if there is one, lets the Range header apply. */
export function rangeApplies(
  headers: Headers,
  { etag, modified }: Validators,
  now: number,
): boolean {
  const condition = headers.get("if-range");
  if (condition === null) return true;
  if (condition.startsWith('"')) return condition === etag;
  // Until its second is over, a date may come to stand for another version.
  const settled = Number(modified) + 1000 <= now;
  return settled && parseHttpDate(condition) === Number(modified);
}

/** std splits a list at each comma, but a tag may hold one. */
function tagsOf(list: string): string[] {
  return list.match(/(?:W\/)?"[^"]*"|[^\s,]+/g) ?? [];
}

function isWeak(tag: string): boolean {
  return tag.startsWith("W/");
}

function opaque(tag: string): string {
  return isWeak(tag) ? tag.slice(2) : tag;
}
