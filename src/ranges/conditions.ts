// The conditional headers of a GET or HEAD, in the order of RFC 9110, 13.2.2.
import { parseHttpDate } from "../internal/http.ts";
import { ifMatch, ifNoneMatch } from "../internal/std.ts";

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
    : match === "*" || ifMatch(match, etag);
  if (!holds) return 412;
  const unchanged = noneMatch === null
    ? age("if-modified-since") <= 0
    : !ifNoneMatch(noneMatch, etag);
  return unchanged ? 304 : undefined;
}

/** Whether If-Range, if there is one, lets the Range header apply. */
export function rangeApplies(
  headers: Headers,
  { etag, modified }: Validators,
): boolean {
  const condition = headers.get("if-range");
  if (condition === null) return true;
  if (condition.startsWith('"')) return condition === etag;
  return parseHttpDate(condition) === Number(modified);
}
