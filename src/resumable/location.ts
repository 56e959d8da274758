// The URL of an upload, as its client is told it.
import { show } from "../internal/check_option.ts";
import { SplitError } from "../engine/error.ts";
import type { Context } from "../engine/options.ts";

/** The query parameter that names an upload. */
export const PARAMETER = "resumableUpload";

/** Checks a value of the option `publicUrl`. */
export function parsePublicUrl(value: unknown): URL {
  const url = URL.canParse(String(value)) ? new URL(String(value)) : undefined;
  if (url?.protocol === "http:" || url?.protocol === "https:") return url;
  throw new TypeError(
    `Option publicUrl must be an absolute http or https URL: got ${
      show(value)
    }`,
  );
}

/**
 * Gives the upload's URL. Without a public URL it is relative to the creating
 * request's, so a proxy may change the scheme, the host or the start of the path.
 */
export async function locationOf(
  id: string,
  publicUrl: () => unknown,
  { request, report }: Context,
): Promise<string> {
  const { pathname, search } = new URL(request.url);
  const withId = (query: string): string =>
    `${query ? `${query}&` : "?"}${PARAMETER}=${id}`;
  try {
    const given = await publicUrl();
    if (given !== undefined && given !== null) {
      const url = parsePublicUrl(given);
      return url.origin + url.pathname + withId(url.search || search);
    }
  } catch (error) {
    report(error);
    throw new SplitError("The server could not tell its public URL", {
      status: 500,
    });
  }
  // Java resolves a bare query against the folder, so the last segment is repeated.
  return `./${pathname.slice(pathname.lastIndexOf("/") + 1)}${withId(search)}`;
}
