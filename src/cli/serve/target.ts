// A request's path and query as the client spelled them. `URL` would respell
// them, and so break a signature over them.
import { spelledUrls } from "../../engine/head.ts";

const PATH_AND_QUERY = /^[^:]+:\/\/[^/?#]*([^?#]*)([^#]*)/;
const DOT_SEGMENT = /[/\\](\.|%2e){1,2}([/\\]|$)/i;

/** Only dot segments are resolved, so that no target leads out of the upstream's path. */
export function targetOf(request: Request): string {
  const url = spelledUrls.get(request) ?? request.url;
  const [, path = "", query = ""] = PATH_AND_QUERY.exec(url) ?? [];
  const isPlain = path.startsWith("/") && !DOT_SEGMENT.test(path);
  return ((isPlain ? path : new URL(url).pathname) + query)
    .replace(/[^!-~]+/g, encodeURIComponent);
}
