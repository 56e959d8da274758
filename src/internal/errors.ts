// Small helpers for values that were thrown.

/** The message of an error, followed by its cause's where that adds to it. */
export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  // `fetch` says only "fetch failed", and keeps the reason in the cause.
  return error.message === "fetch failed" && error.cause !== undefined
    ? describeError(error.cause)
    : hidePasswords(error.message);
}

/** Takes the password out of each URL in `text`. */
export function hidePasswords(text: string): string {
  return text.replace(/(\/\/[^\s/:]*:)[^\s/]*@/g, "$1…@");
}

/** A rejection handler for clean-up whose failure changes nothing. */
export function ignore(): void {}
