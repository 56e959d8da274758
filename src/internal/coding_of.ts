/** The Content-Encoding in lower case, or nothing if the body is not encoded. */
export function codingOf(headers: Headers): string | undefined {
  const coding = headers.get("content-encoding")?.toLowerCase();
  return !coding || coding === "identity" ? undefined : coding;
}
