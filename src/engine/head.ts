// A request's method, URL and headers, as a store keeps them.

/** A request without its body. It is stored as JSON, so it is part of a store's format. */
export interface RequestHead {
  method: string;
  url: string;
  headers: [string, string][];
  /** Set once `beforeUpload` has let the request in, with the length that it saw. */
  approved?: { length?: number };
}

/** These describe one packet's body, not the request's. */
export const PACKET_HEADERS =
  /^(content-(length|encoding)|transfer-encoding|expect)$/;

/** These may be renewed while a request arrives. */
const CREDENTIALS = ["authorization", "cookie"];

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
  const kept = [...headers].filter(([name]) => !PACKET_HEADERS.test(name));
  return { method, url, headers: kept };
}

/** The head's headers, with the credentials of `call` where it has them. */
export function withCredentials(head: RequestHead, call: Request): Headers {
  const headers = new Headers(head.headers);
  for (const name of CREDENTIALS) {
    const value = call.headers.get(name);
    if (value !== null) headers.set(name, value);
  }
  return headers;
}

/** Whether two heads differ at most in their credentials. */
export function isSameHead(a: RequestHead, b: RequestHead): boolean {
  const describe = ({ method, url, headers }: RequestHead): string =>
    JSON.stringify([
      method,
      url,
      headers.filter(([name]) => !CREDENTIALS.includes(name)),
    ]);
  return describe(a) === describe(b);
}
