// Which faults end the reading, and which `onDefect` only hears of.
import {
  type MultipartError,
  type MultipartErrorCode,
  parseError,
} from "../error.ts";
import type { Limits } from "./options.ts";

/** The faults of one multipart body. */
export class Faults {
  #limits: Limits;
  #sawBareFeed = false;

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  /** Reports a fault that the reader can get past, or throws it. */
  defect(code: MultipartErrorCode, problem: string, offset: number): void {
    const { onDefect } = this.#limits;
    const defect = parseError(code, problem, offset);
    if (!onDefect) throw defect;
    onDefect(defect);
  }

  /** Like {@linkcode defect}, for what only `strict` objects to. */
  ifStrict(code: MultipartErrorCode, problem: string, offset: number): void {
    if (this.#limits.strict) this.defect(code, problem, offset);
  }

  /** A sender's line ends are one fault, however many lines there are. */
  bareFeed(offset: number): void {
    if (this.#sawBareFeed) return;
    this.#sawBareFeed = true;
    const problem = "a line ends in LF, and strict requires CRLF";
    this.ifStrict("bare_line_feed", problem, offset);
  }

  /** The input ended at `offset`, before the closing delimiter. */
  truncated(
    place: "preamble" | "delimiter" | "header" | "body",
    offset: number,
  ): void {
    const problem = place === "preamble"
      ? "the input ends in the preamble, before any delimiter"
      : `the input ends in a ${place}`;
    this.defect(`truncated_${place}`, problem, offset);
  }

  /** The error for the limit `name`, which is never a mere defect. */
  overLimit(
    code: MultipartErrorCode,
    name: keyof Limits,
    offset: number,
    value = this.#limits[name],
  ): MultipartError {
    const problem = `${code.replaceAll("_", " ")}: ${name} is ${value}`;
    return parseError(code, problem, offset);
  }
}
