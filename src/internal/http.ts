// Small facts of HTTP.

/** The Content-Encoding in lower case, or nothing if the body is not encoded. */
export function codingOf(headers: Headers): string | undefined {
  const coding = headers.get("content-encoding")?.toLowerCase();
  return !coding || coding === "identity" ? undefined : coding;
}

/** Whether a response with this status never has a body. */
export function isNullBodyStatus(status: number): boolean {
  return status === 204 || status === 205 || status === 304;
}
