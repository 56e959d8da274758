// Multipart forms. Parts that a chunk holds whole are taken without a promise.
import { show } from "../../internal/check_option.ts";
import { concat } from "../../internal/std.ts";
import { decodeField, isPlainAscii } from "../headers/charset.ts";
import { framingOf } from "../headers/content_type.ts";
import { parseError } from "../error.ts";
import type { FormDataOptions, FormLimits } from "./options.ts";
import { headerFinder, trimBlanks } from "../headers/header_block.ts";
import type { Framing } from "../parse/options.ts";
import { MultipartPart } from "../parse/part.ts";
import {
  type ChunkSource,
  PartReader,
  type PendingPart,
} from "../parse/reader.ts";
import { type Entry, namesOf, Tally } from "./tally.ts";

/** The name that `FormData` gives to a file that has none. */
const UNNAMED_FILE = "blob";
const findContentType = headerFinder("content-type");
const utf8 = new TextDecoder("utf-8", { ignoreBOM: true });

/** Reads a multipart form. */
export async function readMultipartForm(
  source: ChunkSource,
  framing: Framing,
  limits: FormLimits,
  onFile: FormDataOptions["onFile"],
): Promise<FormData> {
  const tally = new Tally(limits);
  const reader = new PartReader(source, framing, limits.reader, 1, tally);
  const entries: Entry[] = [];
  await readEntries(reader, tally, onFile, entries);
  return toFormData(entries, reader.charset, onFile === undefined);
}

/** Reads the values of a form or of a group in it, and adds them to `entries`. */
async function readEntries(
  reader: PartReader,
  tally: Tally,
  onFile: FormDataOptions["onFile"],
  entries: Entry[],
): Promise<void> {
  for (let index = 0;; index++) {
    const part = reader.shift() ?? await reader.next();
    if (!part) break;
    const entry = tally.entries[index];
    while (entry.kind === "undecided") await reader.advance();
    if (entry.name === undefined) {
      const problem = "a part of the form has no name";
      const defect = parseError("malformed_header", problem, part.offset);
      if (!reader.limits.onDefect) throw defect;
      reader.limits.onDefect(defect);
    } else if (entry.kind === "field") {
      const pieces = part.whole ? part.chunks : await part.collect();
      entry.value = fieldValue(entry, pieces);
    } else if (entry.kind === "group") {
      const inner = tally.within(entry);
      await readEntries(openGroup(part, inner), inner, onFile, entries);
    } else if (onFile && (entry.filename !== "" || await hasContent(part))) {
      entry.value = checkEntry(await onFile(new FilePart(entry)));
    } else {
      const pieces = part.whole ? part.chunks : await part.collect();
      const type = trimBlanks(findContentType(part.header) ?? "text/plain");
      const filename = entry.filename ?? UNNAMED_FILE;
      entry.value = new File(pieces as BlobPart[], filename, { type });
    }
    entries.push(entry);
  }
}

/** The parts of a group are read by the rules of the form around them. */
function openGroup(part: PendingPart, tally: Tally): PartReader {
  const { limits, depth } = part.reader;
  const { boundary } = framingOf(findContentType(part.header), limits.strict);
  const framing = { boundary, subtype: "form-data", charset: part.charset };
  const source = new MultipartPart(part).body.getReader();
  return new PartReader(source, framing, limits, depth + 1, tally);
}

/** A file for `onFile`, which has both names even if its own header lacks them. */
class FilePart extends MultipartPart {
  #entry: Entry;

  constructor(entry: Entry) {
    super(entry.part);
    this.#entry = entry;
  }

  override get name(): string | undefined {
    return this.#entry.name;
  }

  override get filename(): string {
    return super.filename ?? UNNAMED_FILE;
  }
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
  for (let { part, name, filename, group, plain, value } of entries) {
    if (value === undefined) continue;
    if (!plain && declared !== part.charset) {
      [name, filename] = namesOf(part, declared);
      if (group) [name] = namesOf(group.part, declared);
    }
    filename ??= UNNAMED_FILE;
    if (value instanceof Uint8Array) {
      const charset = declared ?? part.reader.limits.charset;
      value = decodeField(value, findContentType(part.header), charset);
    } else if (ownsFiles && value instanceof File && value.name !== filename) {
      value = new File([value], filename, { type: value.type });
    }
    form.append(name!, value);
  }
  return form;
}
