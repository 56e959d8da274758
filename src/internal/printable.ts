// A peer's text, made safe for a terminal or a log.

/** Control characters, and the marks that reorder or break a line. */
export const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/** `text` on one line, with `\u001b` and the like for what a terminal would obey. */
export function printable(text: string): string {
  return text.replace(
    UNPRINTABLE,
    (sign) => `\\u${sign.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
