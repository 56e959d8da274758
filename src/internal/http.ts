// Small facts of HTTP.

/** From IANA's register, and some that are used without being in it. */
const REAL_CODINGS =
  /^(gzip|deflate|br|zstd|compress|dcb|dcz|aes128gcm|exi|pack200-gzip|bzip2|xz|lzma)$/;

/** The Content-Encoding in lower case, or nothing if the body is not encoded. */
export function codingOf(headers: Headers): string | undefined {
  const coding = headers.get("content-encoding")?.toLowerCase();
  return !coding || coding === "identity" ? undefined : coding;
}

/** The codings that change a body's bytes. Misled servers also name a charset here, or "binary". */
export function codingsOf(headers: Headers): string[] {
  return (codingOf(headers) ?? "").split(",")
    .map((token) => token.trim().replace(/^x-/, ""))
    .filter((token) => REAL_CODINGS.test(token));
}

/** The length of a body, if its headers declare one. */
export function declaredBytes(headers: Headers): number | undefined {
  const text = headers.get("content-length");
  return text !== null && /^\d+$/.test(text) ? Number(text) : undefined;
}

/** Whether this is GET or HEAD, which have no body, and which a link can cause. */
export function isReadMethod(method: string): boolean {
  return method === "GET" || method === "HEAD";
}

/** Whether a response with this status never has a body. */
export function isNullBodyStatus(status: number): boolean {
  return status === 204 || status === 205 || status === 304;
}

const MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split(" ");
const DATE_FORMS = [
  // Sun, 06 Nov 1994 08:49:37 GMT, and Sunday, 06-Nov-94 08:49:37 GMT
  /^[a-z]{3,9},? +(?<day>\d\d?)[ -](?<month>[a-z]{3,9})[ -](?<year>\d{4}|\d\d) (?<time>\d\d:\d\d:\d\d) GMT$/i,
  // Sun Nov  6 08:49:37 1994, which names no zone and is in GMT too
  /^[a-z]{3,9},? +(?<month>[a-z]{3,9}) +(?<day>\d\d?) (?<time>\d\d:\d\d:\d\d) (?<year>\d{4})$/i,
];

/**
 * The time of a date in any of HTTP's three forms (RFC 9110, 5.6.7), or NaN.
 * `Date.parse` accepts nearly anything, and takes asctime for local time.
 */
export function parseHttpDate(value: string | null | undefined): number {
  const fields = DATE_FORMS.map((form) => value?.match(form)?.groups)
    .find(Boolean);
  if (!fields) return NaN;
  const month = MONTHS.indexOf(fields.month.slice(0, 3).toLowerCase()) + 1;
  const [mm, dd] = [month, fields.day].map((n) => String(n).padStart(2, "0"));
  return Date.parse(`${fullYear(fields.year)}-${mm}-${dd}T${fields.time}Z`);
}

/** Two digits mean the latest such year that is at most 50 years ahead. */
function fullYear(digits: string): string {
  if (digits.length === 4) return digits;
  const latest = new Date().getUTCFullYear() + 50;
  return String(latest - (latest - Number(digits)) % 100);
}
