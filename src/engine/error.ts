/**
 * A split transfer failed. An error status from the handler is no failure: it
 * arrives as an ordinary `Response`.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { SplitError, splitFetch } from "@piecewise/http";
 *
 * const proxy = () => Promise.resolve(new Response(null, { status: 413 }));
 * const error = await splitFetch("http://127.0.0.1/", { fetch: proxy })
 *   .catch((error) => error);
 * assertEquals(error instanceof SplitError && error.status, 413);
 * ```
 */
export class SplitError extends Error {
  /** The HTTP status of the call that failed, if it got a reply. */
  readonly status: number | undefined;

  /** Makes an error with an optional `status` and `cause`. */
  constructor(
    message: string,
    options: { status?: number; cause?: unknown } = {},
  ) {
    super(message, options);
    this.name = "SplitError";
    this.status = options.status;
  }
}
