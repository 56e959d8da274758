import { text, utf8 } from "./bytes.js";

/** A backend that gives `onHead` each request's head, and reads no body. */
export function rawBackend(onHead) {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const sockets = [];
  async function attend(socket) {
    const buffer = new Uint8Array(4096);
    for (let turn = 0, count; (count = await socket.read(buffer)); turn++) {
      const head = text(buffer.subarray(0, count));
      if (!await onHead(head, socket, turn)) return;
    }
  }
  (async () => {
    for await (const socket of listener) {
      sockets.push(socket);
      attend(socket).catch(() => {});
    }
  })();
  return {
    url: `http://127.0.0.1:${listener.addr.port}`,
    [Symbol.dispose]() {
      for (const open of [listener, ...sockets]) open[Symbol.dispose]();
    },
  };
}

export const reply = (socket, status, body) =>
  socket.write(
    utf8(
      `HTTP/1.1 ${status} X\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
    ),
  );
