// Which name a download gets when the user gives none.
import {
  decodeByteString,
  encodeByteString,
} from "../../internal/byte_string.ts";
import { dispositionName } from "../../multipart/headers/disposition.ts";
import {
  readExtended,
  unescapeHex,
} from "../../multipart/headers/extended_value.ts";
import { parseParameters } from "../../multipart/headers/parameters.ts";
import { safeName } from "../safe_name.ts";

const EXTENSION = /\.\d?[a-z]\w*$/i;
/** What precedes the first parameter. Servers leave out the type, or its semicolon. */
const TYPE = /^(?:[\w-]+[\s,:;]+)?(?=[\w*-]+\s*=)/;

/** The name in a URL as it was typed. */
export function typedName(url: URL): string {
  return nameIn(url) ?? "download";
}

/** The name that the response to `url` gives its file. */
export function servedName(
  url: URL,
  response: Pick<Response, "url" | "headers">,
): string {
  const stated = statedName(response.headers.get("content-disposition") ?? "");
  const typed = typedName(url);
  const final = nameIn(URL.parse(response.url) ?? url) ?? typed;
  // Stores redirect `app.zip` to a bare hash, which is the worse name.
  const isWorse = EXTENSION.test(typed) && !EXTENSION.test(final);
  return safeName(stated) ?? (isWorse ? typed : final);
}

/** The name in a Content-Disposition, in the spellings that browsers accept too. */
function statedName(header: string): string | undefined {
  const disposition = parseParameters(header.replace(TYPE, "attachment;"));
  const name = dispositionName(disposition, "filename");
  // A name that came in another encoding, or has raw non-ASCII, is not escaped as well.
  const isEscapable = name === disposition.parameters.get("filename") &&
    !readExtended(disposition.parameters, "filename");
  if (!name || !isEscapable || /[^ -~]/.test(name)) return name;
  const bytes = unescapeHex(name, "%");
  const text = decodeByteString(bytes);
  // Escapes that spell no UTF-8 are ordinary percent signs, as in `50%defect.txt`.
  return encodeByteString(text) === bytes ? text : name;
}

function nameIn({ pathname }: URL): string | undefined {
  return safeName(decodeByteString(unescapeHex(pathname, "%")));
}
