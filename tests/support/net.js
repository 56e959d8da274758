import { text, utf8 } from "./bytes.js";

/** The calls that the handlers of `serve` have not answered yet. */
export const unanswered = new Set();

/** Serves `handler` on a free loopback port until disposed. */
export function serve(handler, port = 0, tls = {}) {
  const stop = new AbortController();
  const server = Deno.serve(
    { hostname: "127.0.0.1", port, signal: stop.signal, onListen() {}, ...tls },
    (request, info) => {
      const reply = handler(request, info);
      if (reply instanceof Promise) {
        const forget = () => unanswered.delete(reply);
        unanswered.add(reply);
        reply.then(forget, forget);
      }
      return reply;
    },
  );
  return {
    port: server.addr.port,
    url: `http://127.0.0.1:${server.addr.port}`,
    [Symbol.dispose]: () => stop.abort(),
  };
}

export function freePort() {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

/** A socket for requests that `fetch` would not make. */
export async function rawSocket(port, opening) {
  const socket = await Deno.connect({ hostname: "127.0.0.1", port });
  let open = true;
  const raw = {
    async write(data) {
      let bytes = typeof data === "string" ? utf8(data) : data;
      while (bytes.length > 0) {
        bytes = bytes.subarray(await socket.write(bytes));
      }
    },
    /** Reads until what has arrived matches `pattern`. */
    async readUntil(pattern) {
      const buffer = new Uint8Array(65_536);
      let received = "";
      while (!pattern.test(received)) {
        const length = await socket.read(buffer);
        if (length === null) break;
        received += text(buffer.subarray(0, length));
      }
      return received;
    },
    close() {
      if (open) socket.close();
      open = false;
    },
    [Symbol.dispose]: () => raw.close(),
  };
  await raw.write(opening);
  return raw;
}
