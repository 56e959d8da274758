// Multipart forms. Parts that a chunk holds whole are taken without a promise.
import { show } from "../../internal/check_option.ts";
import { concat } from "../../internal/std.ts";
import { decodeField, isPlainAscii } from "../headers/charset.ts";
import { dispositionName } from "../headers/disposition.ts";
import { parseError } from "../error.ts";
import { dispositionOf } from "../parse/charset_field.ts";
import { type FormDataOptions, type FormLimits, overLimit } from "./options.ts";
import { headerFinder, trimBlanks } from "../headers/header_block.ts";
import type { Framing } from "../parse/options.ts";
import { MultipartPart } from "../parse/part.ts";
import {
  type PartObserver,
  PartReader,
  type PendingPart,
} from "../parse/reader.ts";

/** A part, with what its header says. */
interface Entry {
  part: PendingPart;
  name: string | undefined;
  filename: string | undefined;
  /** Whether the header is a browser's for a field with an ASCII name. */
  plain: boolean;
  /** Bytes are text that waits for a `_charset_`, which may come last. */
  value: string | Blob | Uint8Array | undefined;
}

const PLAIN_FIELD =
  /^content-disposition: form-data; name="([ !#$&-<>-[\]-~]*)"\r\n\r\n$/i;
const findContentType = headerFinder("content-type");
const utf8 = new TextDecoder("utf-8", { ignoreBOM: true });

/** Reads a multipart form. */
export async function readMultipartForm(
  source: ReadableStreamDefaultReader<Uint8Array>,
  framing: Framing,
  limits: FormLimits,
  onFile: FormDataOptions["onFile"],
): Promise<FormData> {
  const tally = new Tally(limits);
  const reader = new PartReader(source, framing, limits.reader, 1, tally);
  for (let index = 0;; index++) {
    const part = reader.shift() ?? await reader.next();
    if (!part) break;
    const entry = tally.entries[index];
    if (entry.name === undefined) {
      const problem = "a part of the form has no name";
      const defect = parseError("malformed_header", problem, part.offset);
      if (!limits.reader.onDefect) throw defect;
      limits.reader.onDefect(defect);
    } else if (entry.filename === undefined) {
      const pieces = part.whole ? part.chunks : await part.collect();
      entry.value = fieldValue(entry, pieces);
    } else if (onFile && (entry.filename || await hasContent(part))) {
      entry.value = checkEntry(await onFile(new MultipartPart(part)));
    } else {
      const pieces = part.whole ? part.chunks : await part.collect();
      const type = trimBlanks(findContentType(part.header) ?? "text/plain");
      entry.value = new File(pieces as BlobPart[], entry.filename, { type });
    }
  }
  return toFormData(tally.entries, reader.charset, onFile === undefined);
}

/** Lists the entries as they are parsed, and refuses before a byte too many is kept. */
class Tally implements PartObserver {
  readonly entries: Entry[] = [];
  #limits: FormLimits;
  #entry!: Entry;
  #size = 0;
  #fields = 0;
  #files = 0;
  #fieldBytes = 0;

  constructor(limits: FormLimits) {
    this.#limits = limits;
  }

  header(part: PendingPart): void {
    let name = PLAIN_FIELD.exec(part.header)?.[1];
    let filename: string | undefined;
    const plain = name !== undefined;
    if (!plain) [name, filename] = namesOf(part, part.charset);
    this.#entry = { part, name, filename, plain, value: undefined };
    this.entries.push(this.#entry);
    this.#size = 0;
    // A file input left empty is no file, unless content follows.
    if (filename) return this.#check("maxFiles", ++this.#files);
    this.#check("maxFields", ++this.#fields);
    this.#check("maxTotalFieldSize", this.#fieldBytes += name?.length ?? 0);
  }

  body({ length }: Uint8Array): void {
    const { filename } = this.#entry;
    if (filename === "" && this.#size === 0 && length > 0) {
      this.#fields--;
      this.#check("maxFiles", ++this.#files);
    }
    this.#size += length;
    if (filename !== undefined) return this.#check("maxFileSize", this.#size);
    // Of two limits that one chunk passes, the nearer is named.
    const limits = this.#limits;
    this.#fieldBytes += length;
    const overOne = this.#size - limits.maxFieldSize;
    const overAll = this.#fieldBytes - limits.maxTotalFieldSize;
    if (overOne <= 0 && overAll <= 0) return;
    const name = overOne >= overAll ? "maxFieldSize" : "maxTotalFieldSize";
    throw overLimit(limits, name, this.#entry.part.offset);
  }

  #check(name: Exclude<keyof FormLimits, "reader">, amount: number): void {
    if (amount <= this.#limits[name]) return;
    throw overLimit(this.#limits, name, this.#entry.part.offset);
  }
}

function namesOf(
  { header, reader }: PendingPart,
  charset = reader.limits.charset,
): [name?: string, filename?: string] {
  const disposition = dispositionOf(header, charset);
  return [
    dispositionName(disposition, "name"),
    dispositionName(disposition, "filename"),
  ];
}

/** The text if no charset can change it, and otherwise a copy of the bytes. */
function fieldValue(entry: Entry, pieces: Uint8Array[]): string | Uint8Array {
  if (pieces.length === 0) return "";
  if (!entry.plain || pieces.length > 1) return concat(pieces);
  const text = utf8.decode(pieces[0]);
  return isPlainAscii(text) ? text : new Uint8Array(pieces[0]);
}

async function hasContent(part: PendingPart): Promise<boolean> {
  while (!part.whole && part.chunks.length === 0) await part.reader.advance();
  return part.chunks.length > 0;
}

function checkEntry(value: unknown): string | Blob | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value === "string" || value instanceof Blob) return value;
  throw new TypeError(
    `Option onFile must return a string, a Blob or nothing: got ${show(value)}`,
  );
}

/** Decodes what waited for the charset that the whole form has `declared`. */
function toFormData(
  entries: Entry[],
  declared: string | undefined,
  ownsFiles: boolean,
): FormData {
  const form = new FormData();
  for (let { part, name, filename, plain, value } of entries) {
    if (value === undefined) continue;
    if (!plain && declared !== part.charset) {
      [name, filename] = namesOf(part, declared);
    }
    if (value instanceof Uint8Array) {
      const charset = declared ?? part.reader.limits.charset;
      value = decodeField(value, findContentType(part.header), charset);
    } else if (ownsFiles && value instanceof File && value.name !== filename) {
      value = new File([value], filename!, { type: value.type });
    }
    form.append(name!, value);
  }
  return form;
}
