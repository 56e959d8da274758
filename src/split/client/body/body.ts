// A request's body, as the client reads and sends it.

/** What a call carries. */
export type Payload = Uint8Array | Blob;

/** The payload of a call that only opens or closes a request. */
export const EMPTY: Payload = new Uint8Array();

/** A request's body. Await each read before asking for another. */
export interface Body {
  /** Unknown for a stream without a length, until it has ended. */
  size: number | undefined;
  /** Whether any range can be read at any time. A stream only goes forward. */
  canSeek: boolean;
  /** Whether the first byte can be read again. */
  canRewind(): boolean;
  /** Gives a range of bytes, or fewer at the end of the body. */
  read(start: number, end: number): Promise<Uint8Array>;
  /** Gives a range in the form that is cheapest to send. */
  payload(start: number, end: number): Promise<Payload>;
  cancel(): void;
}

export type SizedBody = Body & { size: number };

/** Rejects if a Blob's file has changed or gone, which `fetch` blames on the network. */
export async function checkReadable(payload: Payload): Promise<void> {
  if (!(payload instanceof Blob)) return;
  // A browser gives a file that has gone a size of 0, and reads no empty slice of it.
  await (payload.size > 0 ? payload.slice(-1) : payload).arrayBuffer();
}

export function lengthOf(payload: Payload): number {
  return payload instanceof Blob ? payload.size : payload.length;
}
