// What the parts that were read from one body have in common.
import { dispositionName } from "../multipart/headers/disposition.ts";
import { MultipartError } from "../multipart/error.ts";
import type { Limits } from "../multipart/parse/options.ts";
import { parseParameters } from "../multipart/headers/parameters.ts";
import { tooDeep } from "../multipart/parse/reader.ts";
import type { Fields } from "./mail.ts";
import { placed, readParts } from "./read_parts.ts";

/** How one message's bytes are read, and what has been reported of them. */
export class Reading {
  readonly limits: Limits;
  /** The charset that the form around this part declares. */
  formCharset: string | undefined;
  /** Whether a defect kept all of the body from being read as parts. */
  hasFailed = false;
  /** Shared by all that was read from one body, so that nesting gains nothing. */
  #count = { parts: 0 };
  /** Shared with clones too, which read the same bytes again. */
  #reported = new Set<string>();
  /** Where these bytes lie in that body. */
  #path = "";

  constructor(limits: Limits) {
    this.limits = limits;
  }

  /** The reading of a copy of the same bytes. */
  clone(): Reading {
    return this.#derive(this.#path);
  }

  /** The charset of a part with these headers, if its type names none. */
  textCharset(headers: Headers): string | undefined {
    const disposition = parseParameters(
      headers.get("content-disposition") ?? "",
    );
    // A browser sends a file as it is, whatever the charset of its form.
    const isFile = dispositionName(disposition, "filename") !== undefined;
    return (isFile ? undefined : this.formCharset) ?? this.limits.charset;
  }

  /** Reads one level of parts. `placeOf()` gives the numbers that lead here. */
  parts(
    type: string | null,
    body: Uint8Array,
    depth: number,
    placeOf: () => number[],
  ): [Fields, Reading][] {
    const { limits } = this;
    const { parts, defects, charset } = readParts(type, body, limits, placeOf);
    if (parts.length > 0 && depth >= limits.maxDepth) {
      throw placed(tooDeep(limits), placeOf());
    }
    if (this.#count.parts + parts.length > limits.maxParts) {
      const message =
        `Cannot read so many parts: maxParts is ${limits.maxParts}`;
      throw placed(new MultipartError("too_many_parts", message), placeOf());
    }
    for (const defect of defects) this.#report(defect);
    this.hasFailed = parts.length === 0 && defects.length > 0;
    this.#count.parts += parts.length;
    return parts.map((fields, index) => {
      const reading = this.#derive(`${this.#path}.${index}`);
      reading.formCharset = charset ?? this.formCharset;
      reading.#count = this.#count;
      return [fields, reading];
    });
  }

  #derive(path: string): Reading {
    const reading = new Reading(this.limits);
    reading.formCharset = this.formCharset;
    reading.#reported = this.#reported;
    reading.#path = path;
    return reading;
  }

  #report(defect: MultipartError): void {
    const key = `${this.#path} ${defect.code} ${defect.offset}`;
    if (this.#reported.has(key)) return;
    this.#reported.add(key);
    try {
      this.limits.onDefect!(defect);
    } catch (error) {
      // A defect that was refused must not pass in silence the next time.
      this.#reported.delete(key);
      throw error;
    }
  }
}
