import { MemoryStore, splitFetch, withSplitRequests } from "../../mod.ts";
import { rawSocket, serve } from "./net.js";

export const echo = (request) => new Response(request.body);
export const KEY = "0123456789abcdef";

/** A wrapped handler on loopback, with short-hands for raw protocol calls. */
export function splitServer(handler = echo, options = {}) {
  const { store = new MemoryStore() } = options;
  const errors = [];
  const wrapped = withSplitRequests((...args) => {
    server.runs++;
    return handler(...args);
  }, { store, onError: (error) => errors.push(error), ...options });
  const call = async (query, init) => {
    const target = query.startsWith("/") ? query : `/?${query}`;
    const response = await fetch(server.url + target, init);
    const json = await response.text();
    const { status: code, headers: http } = response;
    return { code, http, json, ...JSON.parse(json) };
  };
  const server = Object.assign(serve(wrapped), {
    runs: 0,
    errors,
    usage: () => store.usage(),
    isEmpty: async () => {
      const { transfers, bytes } = await store.usage();
      return transfers === 0 && bytes === 0;
    },
    post: (query, body = "", headers) =>
      call(query, { method: "POST", body, headers }),
    get: (query, headers) => call(query, { headers }),
    /** The packets of the answer that starts with `first`. */
    async packets(first, extra = "") {
      const packets = [first.packet];
      for (let index = 1; index < first.maxPackets; index++) {
        const query = `getResponse=true&responseId=${first.id}&packet=${index}`;
        packets.push((await server.get(query + extra)).packet);
      }
      return packets;
    },
  });
  return server;
}

/** Hides `splitKey` from the server, which then speaks the plain protocol. */
export const plainFetch = (url, init) =>
  fetch(url.replace(/&splitKey=[^&]*/, ""), init);

/** A proxy's reply, made without a socket. */
export const proxyReply = (status, body = "<html>proxy</html>") =>
  Promise.resolve(new Response(body, { status }));

/** A call that never gets a reply, and ends only when it is aborted. */
export const silence = ({ signal }) =>
  new Promise((_, reject) => {
    if (signal.aborted) reject(signal.reason);
    signal.addEventListener("abort", () => reject(signal.reason));
  });

/** Makes a server look like the first release, which takes no runs or questions. */
export const releasedFetch = (inner) => async (url, init) => {
  const reply = await inner(url.replace(/&split(Run|Ask)=\w+/, ""), init);
  const { limits: _, offers: __, ...envelope } = await reply.json();
  return Response.json(envelope, reply);
};

/** Sends a packet's headers and first bytes, and leaves the rest unsent. */
export function stalledPacket(server, query, sent, length = sent + 1000) {
  const head = `POST /?${query} HTTP/1.1\r\nHost: x\r\n`;
  const body = "a".repeat(sent);
  return rawSocket(
    server.port,
    length === "chunked"
      ? `${head}Transfer-Encoding: chunked\r\n\r\n${
        sent.toString(16)
      }\r\n${body}\r\n`
      : `${head}Content-Length: ${length}\r\n\r\n${body}`,
  );
}

export const post = (server, body, options) =>
  splitFetch(server.url, { method: "POST", body, ...options });

/** A fetch that notes each call in its `calls`. */
export function counting(inner = fetch) {
  const calls = [];
  const sentBytes = () => calls.reduce((sum, { bytes = 0 }) => sum + bytes, 0);
  return Object.assign((url, init) => {
    calls.push({ url, bytes: init.body?.length });
    return inner(url, init);
  }, { calls, sentBytes });
}

/** A fetch behind a proxy that refuses bodies over `cap`. */
export const capped = (cap, inner = fetch) => (url, init) =>
  init.body?.length > cap ? proxyReply(413) : inner(url, init);

/** Options that abort with a `URIError` once `count` packets are done. */
export function stopAfter(count) {
  const controller = new AbortController();
  return {
    signal: controller.signal,
    onProgress: ({ packets }) =>
      packets === count && controller.abort(new URIError()),
  };
}
