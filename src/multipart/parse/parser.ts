import {
  checkCallback,
  checkChoice,
  show,
} from "../../internal/check_option.ts";
import { decodeByteString } from "../../internal/byte_string.ts";
import { MultipartError } from "../error.ts";
import { headerLines, readHeaderBlock } from "../headers/header_block.ts";
import { Machine, type PartSink } from "./machine.ts";
import {
  type MultipartStreamOptions,
  resolveFraming,
  resolveLimits,
} from "./options.ts";

/** Options for {@linkcode MultipartParser}. */
export type MultipartParserOptions =
  & Omit<MultipartStreamOptions, "maxDepth" | "charset">
  & {
    /**
     * Runs one or more times for each part, the last time with `final`. A chunk
     * is a view of the input, and may be empty.
     */
    onBody: (chunk: Uint8Array, final: boolean) => void;
    /** Receives the error that stops the parser. Without it, errors throw. */
    onError?: (error: MultipartError) => void;
  }
  & (
    | {
      /**
       * Gives each header as checked lines, with folds unwrapped to one space.
       * A line is read as UTF-8, or as Latin-1 if it is not valid UTF-8.
       * @default {"lines"}
       */
      headerAs?: "lines";
      /** Runs once for each part, before its body. */
      onHeader: (header: string[]) => void;
    }
    | {
      /** Gives each header as unchecked bytes, with its blank line. */
      headerAs: "unparsed";
      /** Runs once for each part, before its body. */
      onHeader: (header: Uint8Array) => void;
    }
  );

/**
 * A synchronous push parser, and the fastest way to read a multipart body. It
 * buffers one header at most, and its results never depend on where the chunks
 * are cut.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { MultipartParser } from "@piecewise/http";
 *
 * const seen: unknown[] = [];
 * const parser = new MultipartParser({
 *   boundary: "b",
 *   onHeader: (lines: string[]) => seen.push(lines),
 *   onBody: (chunk, final) => seen.push([chunk.length, final]),
 * });
 * parser.parse(new TextEncoder().encode("--b\r\nA: 1\r\n\r\nhello\r\n--b--\r\n"));
 * parser.finish();
 * assertEquals(seen, [["A: 1"], [5, true]]);
 * ```
 */
export class MultipartParser {
  #newMachine: () => Machine;
  #machine: Machine | undefined;
  #onError: MultipartParserOptions["onError"];

  /** Throws a `TypeError` or `RangeError` that names a bad option. */
  constructor(options: MultipartParserOptions) {
    const limits = resolveLimits(options ?? {});
    const framing = resolveFraming(options ?? {}, limits.strict);
    const sink = sinkFor(options);
    this.#onError = checkCallback("onError", options.onError);
    this.#newMachine = () => new Machine(framing, limits, sink);
    this.reset();
  }

  /** Whether an error has stopped the parser. Input is then ignored. */
  get aborted(): boolean {
    return this.#machine === undefined;
  }

  /** Reads the next chunk. Gives false if the parser has stopped. */
  parse(chunk: Uint8Array): boolean {
    if (!(chunk instanceof Uint8Array)) {
      throw new TypeError(`A chunk must be a Uint8Array: got ${typeof chunk}`);
    }
    return this.#feed(chunk);
  }

  /** Ends the input. Gives false if the body was not whole. */
  finish(): boolean {
    return this.#feed(undefined);
  }

  /** Makes the parser ready for another body with the same boundary. */
  reset(): void {
    this.#machine = this.#newMachine();
  }

  #feed(chunk: Uint8Array | undefined): boolean {
    try {
      if (chunk) this.#machine?.write(chunk);
      else this.#machine?.end();
      return !this.aborted;
    } catch (error) {
      this.#machine = undefined;
      if (!(this.#onError && error instanceof MultipartError)) throw error;
      this.#onError(error);
      return false;
    }
  }
}

function sinkFor(options: MultipartParserOptions): PartSink {
  for (const name of ["onHeader", "onBody"] as const) {
    if (!checkCallback(name, options[name])) {
      throw new TypeError(
        `Option ${name} is required: got ${show(options[name])}`,
      );
    }
  }
  checkChoice("headerAs", options.headerAs ?? "lines", ["lines", "unparsed"]);
  const { headerAs, onHeader, onBody, onDefect } = options;
  return {
    header: headerAs === "unparsed"
      ? (bytes) => onHeader(bytes)
      : (bytes, offset) =>
        onHeader(
          headerLines(readHeaderBlock(bytes, offset, onDefect)).map(
            decodeByteString,
          ),
        ),
    body: (chunk, final) => onBody(chunk, final),
  };
}
