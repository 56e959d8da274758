// Makes any `fetch` body readable by position.
import { asBytes } from "../../internal/bytes.ts";
import { ignore } from "../../internal/errors.ts";
import { codingOf } from "../../internal/http.ts";
import { abortable } from "../../internal/time.ts";
import { decode } from "../wire/content_coding.ts";

/** A request's body. */
export interface Body {
  size: number;
  /** Whether any part can be read at any time. A stream only goes forward. */
  canSeek: boolean;
  /** Whether the first byte can be read again. */
  canRewind(): boolean;
  /** Gives a part, or less at the end. Await each before asking for another. */
  read(start: number, end: number): Promise<Uint8Array>;
  cancel(): void;
}

/** Prepares `body`, and makes `headers` fit for each of its packets. */
export async function openBody(
  body: BodyInit | null,
  headers: Headers,
  signal: AbortSignal,
): Promise<Body> {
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
    if (bytes) return sliced(bytes);
    if (body instanceof Blob) {
      setType(body.type);
      return sliced(body);
    }
  }
  const extracted = new Response(body ?? "");
  setType(extracted.headers.get("content-type"));
  // A slice of an encoded body is not valid alone, so packets carry it decoded.
  const stream = coding ? decode(extracted.body!, coding) : extracted.body;
  if (!stream) {
    throw new TypeError(`Cannot split a body with Content-Encoding ${coding}`);
  }
  if (!coding && /^\d+$/.test(declared ?? "")) {
    return streamed(stream, Number(declared), signal);
  }
  const guarded = stream.pipeThrough(new TransformStream(), { signal });
  return sliced(await abortable(new Response(guarded).blob(), signal));
}

function sliced(whole: Uint8Array | Blob): Body {
  return {
    size: whole instanceof Blob ? whole.size : whole.length,
    canSeek: true,
    canRewind: () => true,
    read: async (start, end) =>
      whole instanceof Blob
        ? new Uint8Array(await whole.slice(start, end).arrayBuffer())
        : whole.subarray(start, end),
    cancel: ignore,
  };
}

/** Keeps the latest part, so that it can be cut anew. */
function streamed(
  stream: ReadableStream<Uint8Array>,
  size: number,
  signal: AbortSignal,
): Body {
  const reader = stream.getReader();
  let kept: Uint8Array = new Uint8Array();
  let keptStart = 0;
  let rest: Uint8Array = new Uint8Array();
  const hasMore = async (): Promise<boolean> => {
    while (rest.length === 0) {
      const { value } = await reader.read();
      if (!value) return false;
      rest = value;
    }
    return true;
  };
  const mismatch = (how: string): TypeError =>
    new TypeError(`The body is ${how} than its Content-Length of ${size}`);

  async function read(start: number, end: number): Promise<Uint8Array> {
    const known = kept.subarray(start - keptStart, end - keptStart);
    if (known.length === end - start && size > 0) return known;
    const part = new Uint8Array(end - start);
    part.set(known);
    for (let filled = known.length; filled < part.length;) {
      if (!await hasMore()) throw mismatch("shorter");
      const piece = rest.subarray(0, part.length - filled);
      part.set(piece, filled);
      filled += piece.length;
      rest = rest.subarray(piece.length);
    }
    if (end === size && await hasMore()) throw mismatch("longer");
    [kept, keptStart] = [part, start];
    return part;
  }

  return {
    size,
    canSeek: false,
    canRewind: () => keptStart === 0,
    read: (start, end) => abortable(read(start, Math.min(end, size)), signal),
    cancel: () => void reader.cancel().catch(ignore),
  };
}
