// Makes any `fetch` body readable by position.
import { asBytes } from "../../../internal/bytes.ts";
import { decompress, formatOf } from "../../../internal/decompress.ts";
import { ignore } from "../../../internal/errors.ts";
import { codingOf } from "../../../internal/http.ts";
import { type Body, lengthOf, type Payload, type SizedBody } from "./body.ts";
import { isBrowser } from "../browser.ts";
import { StreamBody } from "./stream_body.ts";

/** A larger range of a Blob is left for `fetch` to read as it sends, which saves copies. */
function largestRead(): number {
  return isBrowser() ? 0 : globalThis.Deno ? 500_000 : 16_000_000;
}

/** Gives the body with its size, for which a stream may have to be buffered. */
export async function withSize(body: Body): Promise<SizedBody> {
  const isUnread = body instanceof StreamBody &&
    body.declaredSize === undefined;
  return isUnread ? seekable(await body.toBlob()) : body as SizedBody;
}

/** Prepares `body`, and makes `headers` fit for each of its packets. */
export function openBody(
  body: BodyInit | null,
  headers: Headers,
  signal: AbortSignal,
): Body {
  const declared = headers.get("content-length");
  const coding = codingOf(headers);
  headers.delete("content-length");
  headers.delete("content-encoding");
  const setType = (type: string | null): void => {
    if (type && !headers.has("content-type")) headers.set("content-type", type);
  };

  if (!coding) {
    if (typeof body === "string") setType("text/plain;charset=UTF-8");
    const bytes = asBytes(body);
    if (bytes) return seekable(bytes);
    if (body instanceof Blob) {
      setType(body.type);
      return seekable(body);
    }
  }
  const extracted = new Response(body ?? "");
  setType(extracted.headers.get("content-type"));
  // A slice of an encoded body is not valid alone, so packets carry it decoded.
  const format = coding ? formatOf(coding) : undefined;
  if (coding && !format) {
    throw new TypeError(`Cannot split a body with Content-Encoding ${coding}`);
  }
  const hasLength = !coding && /^\d+$/.test(declared ?? "");
  return new StreamBody(
    format ? decompress(extracted.body!, format) : extracted.body!,
    hasLength ? Number(declared) : undefined,
    signal,
  );
}

function seekable(whole: Payload): SizedBody {
  const read = async (start: number, end: number): Promise<Uint8Array> =>
    whole instanceof Blob
      ? new Uint8Array(await whole.slice(start, end).arrayBuffer())
      : whole.subarray(start, end);
  const size = lengthOf(whole);
  return {
    size,
    canSeek: true,
    canRewind: () => true,
    read,
    payload: (start, end) =>
      whole instanceof Blob && Math.min(end, size) - start > largestRead()
        ? Promise.resolve(whole.slice(start, end))
        : read(start, end),
    cancel: ignore,
  };
}
