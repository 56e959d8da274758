import { once } from "node:events";
import { connect, createServer } from "node:net";
import { sleep } from "./harness.js";

/**
 * An address in front of a Redis on loopback. Set `port` to send new connections
 * elsewhere, `bytesPerSecond` to narrow each direction, and `forgedReply` to
 * replace what Redis says next.
 */
export async function redisRelay(port) {
  const sockets = new Set();
  const pump = async (from, to, edit) => {
    for await (const chunk of from) {
      const ms = chunk.length / relay.bytesPerSecond * 1000;
      if (ms > 0) await sleep(ms);
      to.write(edit(chunk));
    }
  };
  const forge = (chunk) => {
    const { forgedReply = chunk } = relay;
    relay.forgedReply = undefined;
    return forgedReply;
  };
  const server = createServer({ noDelay: true }, (near) => {
    relay.connections++;
    const far = connect({ host: "127.0.0.1", port: relay.port, noDelay: true });
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}));
    Promise.race([pump(near, far, (chunk) => chunk), pump(far, near, forge)])
      .catch(() => {})
      .then(() => [near, far].forEach((socket) => socket.destroy()));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const relay = {
    url: `redis://127.0.0.1:${server.address().port}`,
    port,
    bytesPerSecond: Infinity,
    connections: 0,
    [Symbol.dispose]() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
  return relay;
}
