// Joins a stored head and its packets into the request that the handler gets.
import { ignore } from "../internal/errors.ts";
import { isReadMethod } from "../internal/http.ts";
import type { SplitWholeRequest } from "../stores/contract.ts";
import { transferEnded } from "../stores/conventions.ts";
import { SplitError } from "./error.ts";
import { type RequestHead, requestOfHead } from "./head.ts";
import type { Context } from "./options.ts";

/**
 * For each body that its store can move to a path, the function that tries it.
 */
export const bodyMovers: WeakMap<
  ReadableStream<Uint8Array>,
  (path: string) => Promise<boolean>
> = new WeakMap();

/** The bodies that have given their last byte, or have been moved. */
export const takenBodies: WeakSet<ReadableStream<Uint8Array>> = new WeakSet();

/** Makes the request for the handler. It carries `signal`, and can be read until `ended` aborts. */
export function rebuildRequest(
  head: RequestHead,
  whole: SplitWholeRequest,
  { signal, ended }: { signal: AbortSignal; ended: AbortSignal },
  context: Context,
): Request {
  const { store, caller, rerunsOn } = context;
  const { method } = head;
  const headers = new Headers(head.headers);
  if (isReadMethod(method)) {
    if (whole.bytes === 0) return requestOfHead(head, { headers, signal });
    throw new SplitError(`A ${method} request cannot have a body`, {
      status: 400,
    });
  }
  headers.set("content-length", String(whole.bytes));
  const keep = rerunsOn !== undefined;
  const chunks = keep
    ? store.readAll!(caller, whole)
    : store.takeAll?.(caller, whole) ?? takeEach(whole, context);
  const body = streamOf(chunks, whole.bytes, ended, !!store.takeAll);
  if (store.moveBody) {
    bodyMovers.set(body, async (path) => {
      if (ended.aborted) throw transferEnded();
      const isMoved = await store.moveBody!(caller, whole, path, { keep });
      if (isMoved) takenBodies.add(body);
      return isMoved;
    });
  }
  const init = { headers, signal, body, duplex: "half" };
  return requestOfHead(head, init);
}

/** Nothing is taken before the first read, so that an unread body can still be moved. */
function streamOf(
  source: AsyncIterable<Uint8Array>,
  bytesLeft: number,
  ended: AbortSignal,
  readsAhead: boolean,
): ReadableStream<Uint8Array> {
  const chunks = source[Symbol.asyncIterator]();
  let ahead: Promise<IteratorResult<Uint8Array>> | undefined;
  // A handler that stops reading must not leave a file open.
  const close = (): void => void chunks.return?.().catch(ignore);
  ended.addEventListener("abort", close);
  const body: ReadableStream<Uint8Array> = new ReadableStream({
    type: "bytes",
    async pull(controller) {
      for (let next; !(next = await (ahead ?? chunks.next())).done;) {
        // Bytes from a disk or a bucket are fetched while the handler has the ones before.
        if (readsAhead) (ahead = chunks.next()).catch(ignore);
        if (next.value.length === 0) continue;
        if ((bytesLeft -= next.value.length) === 0) takenBodies.add(body);
        return controller.enqueue(next.value as Uint8Array<ArrayBuffer>);
      }
      if (ended.aborted) throw transferEnded();
      takenBodies.add(body);
      controller.close();
      controller.byobRequest?.respond(0);
    },
    cancel: close,
  }, { highWaterMark: 0 });
  return body;
}

async function* takeEach(
  { transfer, count }: SplitWholeRequest,
  { store, caller }: Context,
): AsyncGenerator<Uint8Array> {
  for (let index = 0; index < count; index++) {
    const packet = await store.take(caller, transfer, index);
    if (!packet) throw transferEnded();
    yield packet;
  }
}
