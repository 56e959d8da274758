// A TCP relay on loopback that behaves like a far, narrow or dying link.
import { sleep } from "./harness.js";

/** How much a direction may queue before its senders have to wait. */
const QUEUE_MS = 10;

/**
 * Relays to `port`. All connections share `bytesPerSecond` in each direction.
 * `sent` and `received` count the client's bytes. `silences(chunk, direction)`
 * may pick a chunk from which on its connection drops everything, and stays open.
 */
export function relay(
  port,
  { roundTripMs = 0, bytesPerSecond = Infinity, silences = () => false } = {},
) {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const sockets = new Set();
  const freeAt = { sent: 0, received: 0 };
  const chunkSize = Math.min(Math.ceil(bytesPerSecond / 100), 256 * 1024);
  const until = async (time) => {
    if (time > performance.now()) await sleep(time - performance.now());
  };

  async function pump(from, to, direction, line) {
    const buffer = new Uint8Array(chunkSize);
    let written = Promise.resolve();
    for (let length; (length = await from.read(buffer).catch(() => null));) {
      let chunk = buffer.slice(0, length);
      line.isSilent ||= silences(chunk, direction);
      if (line.isSilent) continue;
      link[direction] += length;
      const start = Math.max(freeAt[direction], performance.now());
      const sentAt = freeAt[direction] = start + length / bytesPerSecond * 1000;
      written = written.then(async () => {
        await until(sentAt + roundTripMs / 2);
        while (chunk.length > 0) chunk = chunk.subarray(await to.write(chunk));
      }).catch(() => {});
      await until(sentAt - QUEUE_MS);
    }
    await written;
    if (!line.isSilent) close(to);
  }

  function close(socket) {
    if (sockets.delete(socket)) socket.close();
  }

  async function connect(client) {
    sockets.add(client);
    const server = await Deno.connect({ hostname: "127.0.0.1", port });
    sockets.add(server);
    for (const socket of [client, server]) socket.setNoDelay(true);
    const line = { isSilent: false };
    pump(client, server, "sent", line);
    pump(server, client, "received", line);
  }

  (async () => {
    for await (const client of listener) {
      connect(client).catch(() => close(client));
    }
  })();
  const link = {
    port: listener.addr.port,
    url: `http://127.0.0.1:${listener.addr.port}`,
    sent: 0,
    received: 0,
    [Symbol.dispose]() {
      listener.close();
      sockets.forEach(close);
    },
  };
  return link;
}
