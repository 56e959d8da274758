// Keeps a request's method, URL and headers, and joins them with its packets again.
import { ignore } from "../internal/errors.ts";
import { SplitError } from "./error.ts";
import type { SplitWholeRequest } from "../stores/contract.ts";
import { transferEnded } from "../stores/conventions.ts";
import type { Context } from "./options.ts";

/** A request without its body. It is stored as JSON, so it is part of a store's format. */
export interface RequestHead {
  method: string;
  url: string;
  headers: [string, string][];
}

/** These describe the first packet's body, not the request's. */
export const PACKET_HEADERS =
  /^(content-(length|encoding)|transfer-encoding|expect)$/;

/** What a store must keep of a first packet, to rebuild the request later. */
export function describeHead(
  { method, headers }: Request,
  url: string,
): string {
  const kept = [...headers].filter(([name]) => !PACKET_HEADERS.test(name));
  return JSON.stringify({ method, url, headers: kept } satisfies RequestHead);
}

/** Makes the request for the handler. It carries `signal`, and can be read until `ended` aborts. */
export function rebuildRequest(
  whole: SplitWholeRequest,
  { signal, ended }: { signal: AbortSignal; ended: AbortSignal },
  context: Context,
): Request {
  const { head, bytes } = whole;
  const { store, caller } = context;
  const { method, url, headers }: RequestHead = JSON.parse(head);
  if (method === "GET" || method === "HEAD") {
    if (bytes === 0) return new Request(url, { method, headers, signal });
    throw new SplitError(`A ${method} request cannot have a body`, {
      status: 400,
    });
  }
  headers.push(["content-length", String(bytes)]);
  const parts = (store.takeAll?.(caller, whole) ?? takeEach(whole, context))
    [Symbol.asyncIterator]();
  // A handler that stops reading must not leave a file open.
  const close = (): void => void parts.return?.().catch(ignore);
  ended.addEventListener("abort", close);
  const body = new ReadableStream({
    type: "bytes",
    async pull(controller) {
      for (let next; !(next = await parts.next()).done;) {
        if (next.value.length === 0) continue;
        return controller.enqueue(next.value as Uint8Array<ArrayBuffer>);
      }
      if (ended.aborted) throw transferEnded();
      controller.close();
      controller.byobRequest?.respond(0);
    },
    cancel: close,
    // Bytes from a disk or a bucket are fetched while the handler has the ones before.
  }, { highWaterMark: store.takeAll ? 1 : 0 });
  const init = { method, headers, signal, body, duplex: "half" };
  return new Request(url, init);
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
