// Misled senders fill the headers that name an encoding with other things.
import { decoderFor } from "../headers/charset.ts";

const NO_ENCODING = /^(?:identity|none|binary|[78]-?bit|text|chunked|)$/i;
const MEDIA_TYPE = /^(?:application|multipart|text)\//i;

/** Whether `name` is a word for no encoding, a media type or a charset. */
export function changesNoByte(name: string): boolean {
  name = name.replace(/["']|charset=/gi, "").trim();
  return NO_ENCODING.test(name) || MEDIA_TYPE.test(name) || !!decoderFor(name);
}
