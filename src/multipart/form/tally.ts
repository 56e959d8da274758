// Sorts a form's parts into fields and files, decodes them, and applies the limits.
import { isUtf8 } from "../../internal/bytes.ts";
import { GrowingBuffer } from "../../internal/growing_buffer.ts";
import type { MultipartError } from "../error.ts";
import { dispositionName } from "../headers/disposition.ts";
import { headerFinder } from "../headers/header_block.ts";
import { dispositionOf } from "../parse/charset_field.ts";
import type { PartFilter, PendingPart } from "../parse/reader.ts";
import { type Decode, requireDecoder } from "../parse/transfer_decoder.ts";
import { changesNoByte } from "./false_encoding.ts";
import { type FormLimitName, type FormLimits, overLimit } from "./options.ts";
import { hasControlBytes, kindOfType, type PartKind } from "./part_kind.ts";

/** A part, with what its header says. */
export interface Entry {
  part: PendingPart;
  kind: PartKind;
  name: string | undefined;
  filename: string | undefined;
  /** The outermost group that holds the part, and gives it its name. */
  group: Entry | undefined;
  /** Whether the header is a browser's for a field with an ASCII name. */
  plain: boolean;
  /** Bytes are text that waits for a `_charset_`, which may come last. */
  value: string | Blob | Uint8Array | undefined;
}

const PLAIN_FIELD =
  /^content-disposition: form-data; name="([ !#$&-<>-[\]-~]*)"\r\n\r\n$/i;
const ENCODED_FIELDS = /^content-(?:transfer-encoding|length):.*\r\n/gim;
const EMPTY = new Uint8Array();
const findContentType = headerFinder("content-type");
const findTransferEncoding = headerFinder("content-transfer-encoding");

/** Lists the entries of one multipart body, and refuses before a byte too many is kept. */
export class Tally implements PartFilter {
  readonly entries: Entry[] = [];
  #limits: FormLimits;
  #group: Entry | undefined;
  /** The counts of the whole form, which the tallies of its groups share. */
  #totals = { fields: 0, files: 0, groups: 0, fieldBytes: 0 };
  #entry!: Entry;
  #size = 0;
  #decode: Decode | undefined;
  #encodedSize = 0;
  /** The content of an undecided part so far. */
  #held: GrowingBuffer | undefined;

  constructor(limits: FormLimits) {
    this.#limits = limits;
  }

  /** Makes the tally for the parts inside `group`. */
  within(group: Entry): Tally {
    const inner = new Tally(this.#limits);
    inner.#totals = this.#totals;
    inner.#group = this.#group ?? group;
    return inner;
  }

  header(part: PendingPart): void {
    const group = this.#group;
    let name = group ? undefined : PLAIN_FIELD.exec(part.header)?.[1];
    let filename: string | undefined;
    let kind: PartKind = "field";
    const plain = name !== undefined;
    this.#size = this.#encodedSize = 0;
    this.#decode = undefined;
    if (!plain) {
      [name, filename] = namesOf(part, part.charset);
      if (group) name = group.name;
      kind = filename === undefined
        ? kindOfType(findContentType(part.header))
        : "file";
      const encoding = findTransferEncoding(part.header);
      if (encoding && !changesNoByte(encoding)) {
        this.#decode = requireDecoder(encoding);
      }
      // An `onFile` that obeys these headers must not decode a second time.
      if (this.#decode) part.header = part.header.replace(ENCODED_FIELDS, "");
    }
    const value = undefined;
    this.#entry = { part, kind, name, filename, group, plain, value };
    this.entries.push(this.#entry);
    if (kind === "undecided") this.#held = new GrowingBuffer();
    else this.#countEntry();
  }

  body(chunk: Uint8Array, final: boolean): Uint8Array {
    if (this.#decode) chunk = this.#decoded(this.#decode, chunk, final);
    return this.#admit(chunk, final);
  }

  #decoded(decode: Decode, chunk: Uint8Array, final: boolean): Uint8Array {
    const start = this.#encodedSize;
    this.#encodedSize += chunk.length;
    try {
      return decode(chunk, final);
    } catch (error) {
      // A limit that was passed before the damage is named, however chunks are cut.
      const sound = chunk.subarray(0, (error as MultipartError).offset - start);
      this.#admit(decode(sound, false), false);
      throw error;
    }
  }

  #admit(chunk: Uint8Array, final: boolean): Uint8Array {
    if (this.#held) chunk = this.#decide(this.#held, chunk, final);
    if (chunk.length > 0) this.#countBytes(chunk.length);
    return chunk;
  }

  /** Holds content back until it is known to be a field's text, or not to be. */
  #decide(held: GrowingBuffer, chunk: Uint8Array, final: boolean): Uint8Array {
    held.push(chunk);
    const mayBeField = held.length <= this.#limits.maxFieldSize &&
      !hasControlBytes(chunk);
    if (mayBeField && !final) return EMPTY;
    this.#entry.kind = mayBeField && isUtf8(held.view()) ? "field" : "file";
    this.#held = undefined;
    this.#countEntry();
    return held.view();
  }

  #countEntry(): void {
    const { kind, name, filename } = this.#entry;
    const totals = this.#totals;
    if (kind === "group") {
      // Groups give no entry of their own, so empty ones need a bound too.
      this.#check("maxFields", ++totals.groups - this.#limits.maxFiles);
    } else if (kind === "file" && filename !== "") {
      this.#check("maxFiles", ++totals.files);
    } else {
      // A file input left empty is no file, unless content follows.
      this.#check("maxFields", ++totals.fields);
      this.#check("maxTotalFieldSize", totals.fieldBytes += name?.length ?? 0);
    }
  }

  #countBytes(length: number): void {
    const { kind, filename } = this.#entry;
    const totals = this.#totals;
    if (kind === "group") return;
    if (filename === "" && this.#size === 0) {
      totals.fields--;
      this.#check("maxFiles", ++totals.files);
    }
    this.#size += length;
    if (kind === "file") return this.#check("maxFileSize", this.#size);
    // Of two limits that one chunk passes, the nearer is named.
    const limits = this.#limits;
    totals.fieldBytes += length;
    const overOne = this.#size - limits.maxFieldSize;
    const overAll = totals.fieldBytes - limits.maxTotalFieldSize;
    if (overOne <= 0 && overAll <= 0) return;
    const name = overOne >= overAll ? "maxFieldSize" : "maxTotalFieldSize";
    throw overLimit(limits, name, this.#entry.part.offset);
  }

  #check(name: FormLimitName, amount: number): void {
    if (amount <= this.#limits[name]) return;
    throw overLimit(this.#limits, name, this.#entry.part.offset);
  }
}

/** The names in a part's Content-Disposition, read in `charset`. */
export function namesOf(
  { header, reader }: PendingPart,
  charset = reader.limits.charset,
): [name?: string, filename?: string] {
  const disposition = dispositionOf(header, charset);
  return [
    dispositionName(disposition, "name"),
    dispositionName(disposition, "filename"),
  ];
}
