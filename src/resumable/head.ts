// The request that the handler will see, made from the call that creates an upload.
import { decodeByteString, toByteString } from "../internal/byte_string.ts";
import { fromBase64 } from "../internal/bytes.ts";
import { show } from "../internal/check_option.ts";
import { PACKET_HEADERS, type RequestHead } from "../engine/head.ts";
import { UploadRefusal } from "./refusal.ts";

/** These are the protocols' own, and no handler sees them. */
export const PROTOCOL_HEADERS =
  /^(tus-resumable|upload-(length|defer-length|offset|checksum|complete|draft-interop-version)|x-http-method-override|content-(digest|md5))$/;
const PROTOCOL_TYPES =
  /^application\/(offset\+octet-stream|partial-upload)\s*(;|$)/i;
/** Many HTTP stacks give this type to any POST that has none. */
const FORM_TYPE = /^application\/x-www-form-urlencoded\s*(;|$)/i;
const TOKEN = "[\\w!#$%&'*+.^`|~-]+";
const MEDIA_TYPE = RegExp(`^${TOKEN}/${TOKEN}( *;[ -~]*)?$`);

/**
 * With `isEncoded`, the request's Content-Encoding is that of the whole upload.
 * With `mayBeForm`, a form's type is believed. Throws on bad metadata.
 */
export function headOf(
  request: Request,
  method: string,
  { isEncoded, mayBeForm }: { isEncoded: boolean; mayBeForm: boolean },
): RequestHead {
  const headers = new Headers();
  for (const [name, value] of request.headers) {
    const isDropped = name === "content-type"
      ? PROTOCOL_TYPES.test(value) || (!mayBeForm && FORM_TYPE.test(value))
      : name === "content-encoding"
      ? !isEncoded
      : PROTOCOL_HEADERS.test(name) || PACKET_HEADERS.test(name);
    if (!isDropped) headers.append(name, value);
  }
  const metadata = parseMetadata(headers.get("upload-metadata") ?? "");
  const name = metadata.get("filename") || metadata.get("name");
  const type = (metadata.get("filetype") || metadata.get("type"))?.trim();
  if (name) headers.set("content-disposition", dispositionOf(name));
  if (type) {
    headers.set(
      "content-type",
      MEDIA_TYPE.test(type) ? type : "application/octet-stream",
    );
  }
  return { method, url: request.url, headers: [...headers] };
}

function parseMetadata(header: string): Map<string, string> {
  const metadata = new Map<string, string>();
  for (const pair of header.split(",")) {
    const [key, value = "", ...more] = pair.trim().split(/[ \t]+/);
    // tuspy sends the header empty.
    if (key === "") continue;
    const refusal = (problem: string): UploadRefusal =>
      new UploadRefusal(400, `Upload-Metadata ${problem} ${show(key)}`);
    if (metadata.has(key)) throw refusal("repeats the key");
    if (more.length > 0) throw refusal("has more than one value for");
    const bytes = readBase64(value);
    if (!bytes) throw refusal("has no base64 for");
    metadata.set(key, decodeByteString(toByteString(bytes)));
  }
  return metadata;
}

/** Takes either alphabet, padded or not. Gives nothing for other text. */
export function readBase64(text: string): Uint8Array | undefined {
  try {
    return fromBase64(text.replaceAll("-", "+").replaceAll("_", "/"));
  } catch {
    return undefined;
  }
}

/** Gives an ASCII name that no parser can misread, and the exact name too if it differs (RFC 6266). */
function dispositionOf(name: string): string {
  const plain = name.replace(/[^ -~]|["\\/%;]/gu, "_");
  const exact = encodeURIComponent(name)
    .replace(
      /['()*]/g,
      (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`,
    );
  return `attachment; filename="${plain}"` +
    (plain === name ? "" : `; filename*=UTF-8''${exact}`);
}
