// The error for a failed `fetch`, whose own errors quote the whole URL.
import { describeError } from "../../internal/errors.ts";
import { DownloadError } from "../error.ts";

/** Names the host, and shows no password and no query, not even in its cause. */
export function unreachableError(url: URL, cause: unknown): DownloadError {
  const hide = (text: string): string =>
    (url.search ? text.replaceAll(url.search, "?…") : text)
      .replace(/(https?:\/\/)[^\s/]*@/gi, "$1")
      .replace(/(https?:\/\/[^\s?]*\?)\S+/gi, "$1…");
  const problem = hide(
    describeError(cause).replace(/ for url \(\S*\)| for http\S+/, ""),
  );
  const logged = Deno.inspect(cause, {
    depth: 10,
    strAbbreviateSize: Infinity,
  });
  const tells = hide(logged) !== logged ||
    /authorization|cookie/i.test(logged.replace(/^\s+at .*/gm, ""));
  return new DownloadError(
    "incomplete",
    `Cannot reach ${url.host}: ${problem}`,
    { cause: tells ? new TypeError(problem) : cause },
  );
}
