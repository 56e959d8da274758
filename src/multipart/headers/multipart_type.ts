// A multipart Content-Type, in each spelling that senders use for its boundary.
import { show } from "../../internal/check_option.ts";
import { readExtended } from "./extended_value.ts";
import { trimBlanks } from "./header_block.ts";

/** A multipart type, with its boundary under the plain name `boundary`. */
export interface MultipartType {
  type: string;
  parameters: Map<string, string>;
  /** Says how two readers could take it differently, if they could. */
  conflict?: string;
}

const USUAL = /^(multipart\/[a-z-]+); ?boundary=([\w-]+)$/;

// Readers that know no comments would use a boundary in one, so it counts.
const COMMENT_TEXT = String.raw`(?!;[ \t]*boundary)[^()\\]|\\[^;]`;
const COMMENT = String.raw`\((?:${COMMENT_TEXT}|\((?:${COMMENT_TEXT})*\))*\)`;
const GAP = String.raw`(?:[ \t]|${COMMENT})*`;
const TOKEN = String.raw`[^ \t;,=()"/\\]+`;
// A bare boundary may have commas, blanks and brackets of its own.
const BARE_END = [
  ";|$",
  String.raw`,[ \t]+${TOKEN}[=/]`,
  String.raw`[, \t](?:multipart/|(?:boundary|charset)=)`,
  String.raw`[ \t]${COMMENT}[ \t]*(?:[;,(]|$)`,
].join("|");

const STARTS_MULTIPART = new RegExp(`^${GAP}multipart${GAP}/`, "i");
const TYPE = sticky(`(${TOKEN})${GAP}/${GAP}(${TOKEN})`);
const NAME = sticky(
  String.raw`(${TOKEN})${GAP}=[ \t]*(?:${COMMENT}(?:[ \t]+(?=[^; \t])|(?=")))*`,
);
const QUOTED = sticky(String.raw`"((?:[^"\\]|\\.)*)"(?=[ \t;,(]|$)`);
const BADLY_QUOTED = sticky(`"([^;]*?)"?(?=;|$)`);
const BARE = sticky(`[^;]*?(?=${BARE_END})`);
const FILLER = sticky(String.raw`${COMMENT}|${TOKEN}|\\[^;]|[^]`);

function sticky(source: string): RegExp {
  return new RegExp(source, "iy");
}

/** Reads a Content-Type, or gives nothing if it is not multipart. */
export function parseMultipartType(value: string): MultipartType | undefined {
  const usual = USUAL.exec(value);
  if (usual) {
    return { type: usual[1], parameters: new Map([["boundary", usual[2]]]) };
  }
  if (!STARTS_MULTIPART.test(value)) return undefined;
  const { types, pairs } = scan(value);
  const parameters = new Map<string, string>();
  const spellings = new Map<string, string>();
  let conflict = differing("types", types);
  for (const [name, text] of pairs) {
    const isBoundary = /^boundary(\*|$)/.test(name);
    const kept = isBoundary ? spellings : parameters;
    if (!kept.has(name)) kept.set(name, text);
    if (!isBoundary) continue;
    // It keeps its place among the parameters, for those who write them again.
    parameters.set("boundary", "");
    conflict ??= differing("boundaries", [kept.get(name)!, text]);
  }
  const boundaries = boundariesIn(spellings);
  if (boundaries.length > 0) parameters.set("boundary", boundaries[0]);
  conflict ??= differing("boundaries", boundaries);
  return { type: types[0] ?? "multipart/", parameters, conflict };
}

/** Lists all types and parameters: a header that came twice is joined by a comma. */
function scan(value: string): { types: string[]; pairs: string[][] } {
  const types: string[] = [];
  const pairs: string[][] = [];
  let at = 0;
  const match = (pattern: RegExp): RegExpExecArray | null => {
    pattern.lastIndex = at;
    const found = pattern.exec(value);
    if (found) at = pattern.lastIndex;
    return found;
  };
  let expectsType = true;
  while (at < value.length) {
    const type = expectsType && match(TYPE);
    const name = !type && match(NAME);
    if (type) types.push(`${type[1]}/${type[2]}`.toLowerCase());
    else if (name) {
      const text = match(QUOTED)?.[1].replace(/\\(["\\])/g, "$1") ??
        match(BADLY_QUOTED)?.[1] ?? trimBlanks(match(BARE)![0]);
      pairs.push([name[1].toLowerCase(), text]);
    } else {
      const [filler] = match(FILLER)!;
      if (filler === "," || filler === ";") expectsType = filler === ",";
    }
  }
  return { types, pairs };
}

/** The boundary as written plainly, as `boundary*`, and in numbered pieces. */
function boundariesIn(spellings: Map<string, string>): string[] {
  const pieces = new Map(spellings);
  pieces.delete("boundary*");
  return [
    spellings.get("boundary"),
    readExtended(spellings, "boundary")?.bytes,
    readExtended(pieces, "boundary")?.bytes,
  ].filter((boundary) => boundary !== undefined);
}

function differing(what: string, values: string[]): string | undefined {
  const other = values.find((value) => value !== values[0]);
  if (other === undefined) return undefined;
  return `has two ${what}, ${show(values[0])} and ${show(other)}`;
}
