// Turns any `fetch` body into packets.
import { abortable } from "../../internal/time.ts";
import { asBytes } from "../../internal/bytes.ts";
import { codingOf } from "../../internal/http.ts";
import { ignore } from "../../internal/errors.ts";
import { decode } from "../wire/content_coding.ts";

/** A request's body, packet by packet. */
export interface PacketSource {
  size: number;
  count: number;
  /** Gives the next packet. Await each before asking for another. */
  next(): Promise<Uint8Array>;
  cancel(): void;
}

/** Prepares `body`, and makes `headers` fit for each of its packets. */
export async function openBody(
  body: BodyInit | null,
  headers: Headers,
  packetSize: number,
  signal: AbortSignal,
): Promise<PacketSource> {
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
    if (bytes) return sliced(bytes, packetSize);
    if (body instanceof Blob) {
      setType(body.type);
      return sliced(body, packetSize);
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
    return streamed(stream, Number(declared), packetSize);
  }
  const guarded = stream.pipeThrough(new TransformStream(), { signal });
  const buffered = await abortable(new Response(guarded).blob(), signal);
  return sliced(buffered, packetSize);
}

function countPackets(size: number, packetSize: number): number {
  return Math.max(Math.ceil(size / packetSize), 1);
}

function sliced(whole: Uint8Array | Blob, packetSize: number): PacketSource {
  const size = whole instanceof Blob ? whole.size : whole.length;
  let end = 0;
  return {
    size,
    count: countPackets(size, packetSize),
    async next() {
      const start = end;
      end += packetSize;
      return whole instanceof Blob
        ? new Uint8Array(await whole.slice(start, end).arrayBuffer())
        : whole.subarray(start, end);
    },
    cancel: ignore,
  };
}

function streamed(
  stream: ReadableStream<Uint8Array>,
  size: number,
  packetSize: number,
): PacketSource {
  const reader = stream.getReader();
  let left = size;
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
  return {
    size,
    count: countPackets(size, packetSize),
    async next() {
      const packet = new Uint8Array(Math.min(packetSize, left));
      for (let filled = 0; filled < packet.length;) {
        if (!await hasMore()) throw mismatch("shorter");
        const piece = rest.subarray(0, packet.length - filled);
        packet.set(piece, filled);
        filled += piece.length;
        rest = rest.subarray(piece.length);
      }
      left -= packet.length;
      if (left === 0 && await hasMore()) throw mismatch("longer");
      return packet;
    },
    cancel: () => void reader.cancel().catch(ignore),
  };
}
