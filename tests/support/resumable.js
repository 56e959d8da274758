import { assertEquals, assertMatch } from "@std/assert";
import { createHash } from "node:crypto";
import { MemoryStore, withResumableUploads } from "../../mod.ts";
import { text, utf8 } from "./bytes.js";
import { eventually } from "./harness.js";
import { rawSocket, serve } from "./net.js";

export const hashOf = (algorithm, body) =>
  createHash(algorithm).update(body).digest("base64");

/** Each protocol's headers. `last` says whether a request ends the upload. */
export const TUS = {
  name: "tus",
  always: { "tus-resumable": "1.0.0" },
  creating: (length) =>
    length === undefined
      ? { "upload-defer-length": 1 }
      : { "upload-length": length },
  appending: () => ({ "content-type": "application/offset+octet-stream" }),
  checksum: (body) => ({ "upload-checksum": `sha1 ${hashOf("sha1", body)}` }),
};
export const draft = (version) => ({
  name: `draft ${version}`,
  version,
  always: { "upload-draft-interop-version": version },
  creating: (length) => ({ "upload-complete": "?0", "upload-length": length }),
  appending: (last) => ({
    "content-type": "application/partial-upload",
    "upload-complete": last ? "?1" : "?0",
  }),
  checksum: (body) => ({
    "content-digest": `sha-256=:${hashOf("sha256", body)}:`,
  }),
});
export const PROTOCOLS = [TUS, ...[5, 6, 7, 8, 9, 10].map(draft)];

/** A body without a declared length. */
export const chunked = (body) => new Blob([body]).stream();

/** A body that fails after these chunks. */
export const breaking = (chunks) =>
  ReadableStream.from((async function* () {
    yield* chunks;
    throw new Error("The connection broke");
  })());

/** A `fetch` that calls `handler` without a socket. */
export const direct = (handler, signal) => (url, init) =>
  handler(new Request(url, { ...init, signal }));

const defined = (headers) =>
  Object.entries(headers).filter(([, value]) => value !== undefined);

/** Calls to `url`. A reply is its headers, `status`, `text` and the `upload` that it locates. */
export function client(protocol, url, send = fetch) {
  const appending = (offset, last, headers) => ({
    ...protocol.appending(last),
    "upload-offset": offset,
    ...headers,
  });
  const self = {
    protocol,
    url,
    async call(method, headers, body) {
      const response = await send(url, {
        method,
        headers: defined({ ...protocol.always, ...headers }),
        body: typeof body === "string" ? new Blob([body]) : body,
        redirect: "manual",
      });
      const location = response.headers.get("location");
      return {
        ...Object.fromEntries(response.headers),
        status: response.status,
        text: await response.text(),
        upload: location && client(protocol, new URL(location, url).href, send),
      };
    },
    create: (length, headers, body) =>
      self.call("POST", { ...protocol.creating(length), ...headers }, body),
    start: async (...args) => (await self.create(...args)).upload,
    append: (offset, body, headers) =>
      self.call("PATCH", appending(offset, false, headers), body),
    finish: (offset, body, headers) =>
      self.call("PATCH", appending(offset, true, headers), body),
    head: (headers) => self.call("HEAD", headers),
    /** A GET from outside tus. */
    answer: () => self.call("GET", { "tus-resumable": undefined }),
    offset: async () => Number((await self.head())["upload-offset"]),
    /** The same upload, through another server. */
    at: (server) =>
      client(protocol, url.replace(new URL(url).origin, server.url), send),
    /** A last PATCH of `length` bytes, of which only `sent` is sent. */
    stall(offset, sent, length, headers) {
      const { port, pathname, search } = new URL(url);
      const lines = defined({
        host: "127.0.0.1",
        "content-length": length,
        ...protocol.always,
        ...appending(offset, true, headers),
      }).map(([name, value]) => `${name}: ${value}\r\n`).join("");
      return rawSocket(
        Number(port),
        `PATCH ${pathname}${search} HTTP/1.1\r\n${lines}\r\n${sent}`,
      );
    },
  };
  return self;
}

export const thank = () => new Response("Thanks", { headers: { "x-id": "7" } });

/** A wrapped handler on loopback. `seen` lists the requests that reached it. */
export function uploadServer(
  { answer = thank, wrap = withResumableUploads, ...options } = {},
) {
  const { store = new MemoryStore() } = options;
  const [seen, errors] = [[], []];
  const wrapped = wrap(async (request, ...rest) => {
    const { method, url } = request;
    const headers = Object.fromEntries(request.headers);
    seen.push({ method, url, headers, body: text(await request.bytes()) });
    return answer(request, ...rest);
  }, { store, onError: (error) => errors.push(error), ...options });
  const server = Object.assign(serve(wrapped), {
    store,
    seen,
    errors,
    bodies: () => seen.map(({ body }) => body),
    speak: (protocol, path = "/files") => client(protocol, server.url + path),
    inProcess: ({ protocol, url }, signal) =>
      client(protocol, url, direct(wrapped, signal)),
    /** A last PATCH of `length` bytes that fails after `sent`. No socket hides its end. */
    breakOff: (upload, offset, sent, length) =>
      server.inProcess(upload)
        .finish(offset, breaking([utf8(sent)]), { "content-length": length }),
    /** Stalls a PATCH, and waits until the server has read what was sent. */
    async stall(upload, ...args) {
      const { bytes } = await store.usage();
      const socket = await upload.stall(...args);
      await eventually(async () => (await store.usage()).bytes > bytes);
      return socket;
    },
  });
  return server;
}

/** Each expected field is a pattern, a value, or undefined for one that must be absent. */
export function assertReply(reply, status, fields = {}) {
  assertEquals(reply.status, status, reply.text);
  for (const [name, expected] of Object.entries(fields)) {
    if (expected instanceof RegExp) assertMatch(reply[name] ?? "", expected);
    else assertEquals(reply[name], expected?.toString(), name);
  }
}

/** What a client gets for the append that the handler thanked for. */
export const assertThanked = (reply, protocol) =>
  protocol === TUS
    ? assertReply(reply, 204, { "x-id": 7, "content-type": undefined })
    : assertReply(reply, 200, { text: "Thanks", "upload-complete": "?1" });
