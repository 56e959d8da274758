// A form's `_charset_` field, in which browsers name the charset of the others.
import { toByteString } from "../../internal/byte_string.ts";
import { recodeHeader } from "../headers/charset.ts";
import { dispositionName } from "../headers/disposition.ts";
import { headerFinder } from "../headers/header_block.ts";
import type { Framing } from "./options.ts";
import { type Parameterized, parseParameters } from "../headers/parameters.ts";

/** Longer than any charset's name. */
const LONGEST_LABEL = 64;
const findDisposition = headerFinder("content-disposition");

/** The Content-Disposition of a header block whose names may be in `charset`. */
export function dispositionOf(header: string, charset?: string): Parameterized {
  return parseParameters(recodeHeader(findDisposition(header) ?? "", charset));
}

/** The charset that a field declares, if it is a `_charset_` with a value. */
export function declaredCharset(
  name: string | undefined,
  value: string,
): string | undefined {
  if (name?.length !== 9 || name.toLowerCase() !== "_charset_") return;
  return value.length <= LONGEST_LABEL && value.trim() || undefined;
}

/** Follows a body's parts, read or skipped, to learn the charset it declares. */
export class CharsetWatcher {
  /** That of the first `_charset_` so far, or else that of the Content-Type. */
  charset: string | undefined;
  #searching: boolean;
  /** The part at hand, while it may be the field. */
  #field: { name?: string; value: string } | undefined;

  /** A body of unknown subtype may be a form. */
  constructor({ subtype = "form-data", charset }: Framing) {
    this.charset = charset;
    this.#searching = subtype === "form-data";
  }

  /** Takes each part's header block. */
  header(header: string): void {
    this.#field = this.#searching && /_charset_/i.test(header)
      ? { name: dispositionName(dispositionOf(header), "name"), value: "" }
      : undefined;
  }

  /** Takes each piece of its body. */
  body(chunk: Uint8Array, final: boolean): void {
    const field = this.#field;
    if (!field || field.value.length > LONGEST_LABEL) return;
    field.value += toByteString(chunk.subarray(0, LONGEST_LABEL + 1));
    const declared = final && declaredCharset(field.name, field.value);
    if (!declared) return;
    this.charset = declared;
    this.#searching = false;
  }
}
