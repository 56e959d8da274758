import {
  checkCallback,
  checkLimit,
  show,
} from "../../internal/check_option.ts";
import { decoderFor } from "../headers/charset.ts";
import type { MultipartError } from "../error.ts";

/** How a multipart body is read. `Infinity` lifts a limit. */
export interface MultipartOptions {
  /**
   * Requires RFC 2046's boundary characters, CRLF line ends, a CRLF after the
   * closing delimiter, and nothing after that.
   * @default {false}
   */
  strict?: boolean;
  /**
   * Ends a part as soon as its boundary or its Content-Length is there, for
   * senders that pause between parts. What contradicts that later is an error.
   * @default {false}
   */
  live?: boolean;
  /** The charset of text that names none. Without it, that is UTF-8. */
  charset?: string;
  /**
   * Receives each fault that the reader can get past, once, in place of an
   * error. Content may be missing if its `code` starts with `truncated_`.
   * Limits stay errors.
   */
  onDefect?: (defect: MultipartError) => void;
  /**
   * Most bytes before the first delimiter and its line end. With `live`, and in
   * multipart/x-mixed-replace, the default is 8 MiB.
   * @default {32_768}
   */
  maxPreambleSize?: number;
  /**
   * Most bytes in one part's header, with its blank line.
   * @default {32_768}
   */
  maxHeaderSize?: number;
  /**
   * Most parts in one multipart body.
   * @default {100_000}
   */
  maxParts?: number;
  /**
   * Most bytes in one part's body.
   * @default {Infinity}
   */
  maxPartSize?: number;
  /**
   * Most bytes of input.
   * @default {Infinity}
   */
  maxTotalSize?: number;
  /**
   * Most levels of parts within parts.
   * @default {32}
   */
  maxDepth?: number;
}

/** Options for readers that see no Content-Type. */
export interface MultipartStreamOptions extends MultipartOptions {
  /** The Content-Type's `boundary` parameter, without quotes. */
  boundary: string;
  /** With `"byteranges"`, each part's length is taken from its Content-Range. */
  subtype?: string;
}

/** The options, checked and with their defaults. */
export type Limits =
  & Required<Omit<MultipartOptions, "charset" | "onDefect">>
  & Pick<MultipartOptions, "charset" | "onDefect">
  & {
    /** `maxPreambleSize` for a stream, which may start in the middle of a frame. */
    maxStreamPreambleSize: number;
  };

/** What the Content-Type says about a body. */
export type Framing = Pick<
  MultipartStreamOptions,
  "boundary" | "subtype" | "charset"
>;

/** Checks the options and fills in the defaults. */
export function resolveLimits(options: MultipartOptions): Limits {
  const limit = (name: keyof MultipartOptions, fallback: number): number =>
    checkLimit(name, options[name] ?? fallback, 0);
  const flag = (name: "strict" | "live"): boolean => {
    const value = options[name] ?? false;
    if (typeof value === "boolean") return value;
    throw new TypeError(`Option ${name} must be a boolean: got ${show(value)}`);
  };
  const { charset } = options;
  if (charset !== undefined && typeof charset !== "string") {
    throw new TypeError(
      `Option charset must be a string: got ${show(charset)}`,
    );
  }
  if (charset !== undefined && !decoderFor(charset)) {
    throw new RangeError(`Option charset is unknown: got ${show(charset)}`);
  }
  return {
    strict: flag("strict"),
    live: flag("live"),
    charset,
    onDefect: checkCallback("onDefect", options.onDefect),
    maxPreambleSize: limit("maxPreambleSize", 32_768),
    maxStreamPreambleSize: limit("maxPreambleSize", 8 << 20),
    maxHeaderSize: limit("maxHeaderSize", 32_768),
    maxParts: limit("maxParts", 100_000),
    maxPartSize: limit("maxPartSize", Infinity),
    maxTotalSize: limit("maxTotalSize", Infinity),
    maxDepth: limit("maxDepth", 32),
  };
}

/** Checks the `boundary` and `subtype` options. */
export function resolveFraming(options: Framing, strict: boolean): Framing {
  const { boundary, subtype } = options;
  if (typeof boundary !== "string") {
    throw new TypeError(
      `Option boundary must be a string: got ${show(boundary)}`,
    );
  }
  const problem = boundaryProblem(boundary, strict);
  if (problem) {
    throw new RangeError(`Option boundary ${problem}: got ${show(boundary)}`);
  }
  if (subtype !== undefined && !/^[\w.+-]+$/.test(subtype)) {
    throw new TypeError(
      `Option subtype must be a word such as "mixed": got ${show(subtype)}`,
    );
  }
  return { boundary, subtype: subtype?.toLowerCase() };
}

/** Says what is wrong with a boundary, if anything is. */
export function boundaryProblem(
  boundary: string,
  strict: boolean,
): string | undefined {
  if (strict) {
    return /^[\w'()+,./:=? -]{1,70}(?<! )$/.test(boundary)
      ? undefined
      : "must be 1 to 70 of the characters that RFC 2046 allows";
  }
  return /^[ -~\x80-\xff]{1,256}$/.test(boundary)
    ? undefined
    : "must be 1 to 256 printable characters";
}
