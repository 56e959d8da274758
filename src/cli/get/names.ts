// Which name a download gets when the user gives none.
import { decodeByteString } from "../../internal/byte_string.ts";
import { dispositionName } from "../../multipart/headers/disposition.ts";
import { unescapeHex } from "../../multipart/headers/extended_value.ts";
import { parseParameters } from "../../multipart/headers/parameters.ts";
import { safeName } from "../safe_name.ts";

const EXTENSION = /\.\d?[a-z]\w*$/i;

/** The name in a URL as it was typed. */
export function typedName(url: URL): string {
  return nameIn(url) ?? "download";
}

/** The name that the response to `url` gives its file. */
export function servedName(
  url: URL,
  response: Pick<Response, "url" | "headers">,
): string {
  const disposition = response.headers.get("content-disposition") ?? "";
  const stated = dispositionName(parseParameters(disposition), "filename");
  const typed = typedName(url);
  const final = nameIn(URL.parse(response.url) ?? url) ?? typed;
  // Stores redirect `app.zip` to a bare hash, which is the worse name.
  const isWorse = EXTENSION.test(typed) && !EXTENSION.test(final);
  return safeName(stated) ?? (isWorse ? typed : final);
}

function nameIn({ pathname }: URL): string | undefined {
  return safeName(decodeByteString(unescapeHex(pathname, "%")));
}
