// Real tus clients, and what stands between them and a backend.
import { assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { Agent } from "node:http";
import { connect, createServer } from "node:net";
import { DefaultHttpStack, Upload } from "tus-js-client";
import { assertBytes } from "./bytes.js";
import { serve } from "./net.js";
import { inProject, run } from "./process.js";
import { nginx } from "./web_servers.js";

const LONGEST_MS = 60_000;

export const PROTOCOLS = ["tus-v1", "ietf-draft-03", "ietf-draft-05"];

/** Uploads with tus-js-client, and gives the `Upload`. `onChunk` gets it and its offset. */
export function tusUpload(endpoint, source, { onChunk, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const input = source instanceof Uint8Array ? Buffer.from(source) : source;
    const upload = new Upload(input, {
      endpoint,
      chunkSize: 1e6,
      retryDelays: null,
      // Under Deno, the client hangs when a kept connection is cut.
      httpStack: new DefaultHttpStack({
        agent: new Agent({ keepAlive: false }),
      }),
      onChunkComplete: (_, offset) => onChunk?.(upload, offset),
      onSuccess: () => resolve(upload),
      onError: reject,
      ...options,
    });
    upload.start();
    AbortSignal.timeout(LONGEST_MS).onabort = () =>
      reject(new Error("The upload has hung"));
  });
}

/** Enough for a server to start again on a loaded machine. */
export const PATIENT = { retryDelays: [0, ...Array(300).fill(100)] };

const TUSPY = `
import json, sys
from tusclient.client import TusClient
endpoint, path, options = sys.argv[1:]
TusClient(endpoint).uploader(path, **json.loads(options)).upload()
`;

/** Uploads with Debian's tuspy. `options` are those of its uploader. */
export async function tuspyUpload(endpoint, path, options) {
  const json = JSON.stringify({ chunk_size: 1e6, ...options });
  const { code, stderr } = await run(
    "/usr/bin/python3",
    ["-c", TUSPY, endpoint, path, json],
    { env: { no_proxy: "127.0.0.1" } },
  );
  if (code !== 0) throw new Error(stderr);
}

/** A backend that knows nothing of tus. A path that ends in a status gets that status, as often as the query's `times` says or else always. */
export function recordingBackend() {
  const runs = [];
  const server = serve(async (request) => {
    const { pathname, search, searchParams } = new URL(request.url);
    const headers = Object.fromEntries(request.headers);
    const entry = { target: pathname + search, headers };
    runs.push(entry);
    entry.bytes = await request.bytes();
    const isOver = runsOf(entry.target).length >
      Number(searchParams.get("times") ?? Infinity);
    const status = isOver
      ? 200
      : Number(/\/(\d{3})$/.exec(pathname)?.[1] ?? 200);
    return new Response(`Got ${entry.bytes.length}`, {
      status,
      headers: {
        "x-saved-as": "7",
        ...status === 303 && { location: "/next" },
      },
    });
  });
  const runsOf = (target) => runs.filter((entry) => entry.target === target);
  return Object.assign(server, {
    runsOf,
    /** Asserts that `target` got `bytes` exactly once, and gives that request's headers. */
    assertGotOnce(target, bytes) {
      assertEquals(runsOf(target).length, 1, `the runs of ${target}`);
      const [{ headers, bytes: got }] = runsOf(target);
      assertBytes(got, bytes);
      assertEquals(headers["content-length"], `${bytes.length}`);
      return headers;
    },
  });
}

/** The block of code in docs/resumable.md that has `text`. */
export function manualBlock(text) {
  const manual = Deno.readTextFileSync(inProject("docs/resumable.md"));
  return [...manual.matchAll(/^```.+\n([^]*?)^```/gm)]
    .map(([, block]) => block).find((block) => block.includes(text));
}

/** nginx with the manual's recipe, which `edit` may change, in front of `port`. */
export const manualProxy = (dir, port, edit = (recipe) => recipe) =>
  nginx(dir, edit(manualBlock("proxy_pass")).replace(":8080", `:${port}`));

/**
 * The manual's nginx, but it buffers requests, caps them at 1 MiB, takes
 * `/public/api` off the path, and changes the Host.
 */
export async function cappedProxy(dir, port) {
  const proxy = await manualProxy(
    dir,
    port,
    (recipe) =>
      recipe.replace("location / ", "location /public/api/ ")
        .replace(":8080", ":8080/")
        .replace("client_max_body_size 0", "client_max_body_size 1m")
        .replace("proxy_request_buffering off;", "")
        .replace("$http_host", "inner.invalid"),
  );
  return Object.assign(proxy, {
    port: Number(new URL(proxy.url).port),
    base: `${proxy.url}/public/api`,
  });
}

/**
 * Relays each connection to the next of `ports`. It is broken in place of a chunk
 * for which `cuts(direction)` holds. `sent` counts the clients' bytes.
 */
export async function faultyLink(...ports) {
  const sockets = new Set();
  let turn = 0;
  const server = createServer((client) => {
    if (link.ports.length === 0) return client.destroy();
    const target = connect(link.ports[turn++ % link.ports.length], "127.0.0.1");
    const pairs = [[client, target, "sent"], [target, client, "received"]];
    for (const [from, to, direction] of pairs) {
      sockets.add(from);
      from.on("error", () => to.destroy()).on("end", () => to.end());
      from.on("data", (chunk) => {
        if (client.destroyed) return;
        if (direction === "sent") link.sent += chunk.length;
        if (!link.cuts(direction)) return to.write(chunk);
        client.destroy();
        target.end();
      });
    }
  });
  await new Promise((done) => server.listen(0, "127.0.0.1", done));
  const { port } = server.address();
  const link = {
    ports,
    port,
    url: `http://127.0.0.1:${port}`,
    sent: 0,
    cuts: () => false,
    [Symbol.dispose]() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
  return link;
}
