// A request's method, URL and headers, as a store keeps them.
import { SplitError } from "./error.ts";
import {
  ambientCredentials,
  CLIENT_HEADER,
  mayBeBorrowed,
} from "./other_sites.ts";

/** A request without its body. It is stored as JSON, so it is part of a store's format. */
export interface RequestHead {
  method: string;
  url: string;
  headers: [string, string][];
  /**
   * Names the wrapper whose `beforeUpload` has let this very head in, and the
   * length that it saw. Version 0.3.0 wrote `approved`, which names no wrapper,
   * and so counts for nothing.
   */
  approval?: { by: string; length?: number };
}

/** These describe one packet's body, not the request's. */
export const PACKET_HEADERS =
  /^(content-(length|encoding)|transfer-encoding|expect)$/;

/** These may be renewed while a request arrives. */
export const CREDENTIALS = ["authorization", "cookie"];

/** For each request that was made from a head, the head's URL, which `Request` respells. */
export const spelledUrls: WeakMap<Request, string> = new WeakMap();

/** Makes the request that `head` describes. */
export function requestOfHead(head: RequestHead, init: RequestInit): Request {
  const request = new Request(head.url, { ...init, method: head.method });
  spelledUrls.set(request, head.url);
  return request;
}

/** The head of the request that a call to `url` belongs to. */
export function headOfCall(
  { method, headers }: Request,
  url: string,
): RequestHead {
  const kept = [...headers].filter(([name]) =>
    !PACKET_HEADERS.test(name) && name !== CLIENT_HEADER
  );
  return { method, url, headers: kept };
}

/**
 * Gives the head that the handler gets when one call has `opened` a request and
 * another finishes it. `own` is the head that the finishing call could have sent
 * by itself. Throws a 403 if the two cannot be joined safely.
 */
export function joinHeads(opened: RequestHead, own: RequestHead): RequestHead {
  const unchanged = { ...own, url: opened.url };
  if (isSameHead(opened, unchanged)) return unchanged;
  const [first, last] = [opened, own].map((head) => ({
    ...head,
    headers: new Headers(head.headers),
  }));
  const ambient = ambientCredentials(last);
  const hasChanged = ambient !== ambientCredentials(first);
  if (hasChanged && (mayBeBorrowed(first) || mayBeBorrowed(last))) {
    return withoutJoining(opened, own);
  }
  // A new cookie may need a new CSRF header, and that can have any name.
  const isRenewed = (name: string): boolean =>
    CREDENTIALS.includes(name) ||
    (hasChanged && ambient !== "" && !name.startsWith("content-"));
  const { method, url, headers } = first;
  for (const [name, value] of last.headers) {
    if (isRenewed(name)) headers.set(name, value);
  }
  return { method, url, headers: [...headers] };
}

/** Whether `head` came with the same ambient credentials as `request`. */
export function hasCredentialsOf(head: RequestHead, request: Request): boolean {
  const call = { ...head, headers: new Headers(head.headers) };
  return ambientCredentials(call) === ambientCredentials(request);
}

/** Whether two heads have the same method, URL and headers. */
export function isSameHead(a: RequestHead, b: RequestHead): boolean {
  const describe = ({ method, url, headers }: RequestHead): string =>
    JSON.stringify([method, url, headers]);
  return describe(a) === describe(b);
}

/**
 * The two calls may have different senders, so the request becomes the finishing
 * call's own. It keeps only its query and its body, which anyone can choose.
 */
function withoutJoining(opened: RequestHead, own: RequestHead): RequestHead {
  if (opened.method !== own.method) {
    throw new SplitError(
      `A call that another site may have caused cannot finish a ${opened.method} ` +
        "that was begun with other cookies or another login. Send the last packet " +
        "or PATCH again, from the site's own origin",
      { status: 403 },
    );
  }
  const query = /\?.*/s.exec(opened.url)?.[0] ?? "";
  return { ...own, url: own.url.split("?")[0] + query };
}
