// Takes resumable uploads on node:http, which can send the 104 that iOS needs.
// Answers with each upload's length and SHA-256.
//   deno run --allow-net examples/interim_server.ts 8080
import { createHash } from "node:crypto";
import {
  createServer,
  type IncomingMessage,
  type ServerResponse,
} from "node:http";
import type { AddressInfo } from "node:net";
import process from "node:process";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { withResumableUploads } from "../mod.ts";

type NodeResponse = ServerResponse & {
  writeInformation?(status: number, headers: Record<string, string>): void;
};

async function handler(request: Request): Promise<Response> {
  const hash = createHash("sha256");
  let length = 0;
  for await (const chunk of request.body ?? []) {
    hash.update(chunk);
    length += chunk.length;
  }
  return Response.json({ length, sha256: hash.digest("hex") });
}

const upload = withResumableUploads<[NodeResponse]>(handler, {
  // Behind a proxy, give the URL that clients use.
  publicUrl: (request) => request.url,
  sendInterim(status, headers, res) {
    if (res.writeInformation) return res.writeInformation(status, headers);
    // Node 20 has no method for this status.
    const lines = Object.entries(headers).map((pair) => pair.join(": "));
    const start = `HTTP/1.1 ${status} Upload Resumption Supported`;
    res.socket!.write([start, ...lines, "", ""].join("\r\n"));
  },
});

function toRequest(req: IncomingMessage, res: ServerResponse): Request {
  const headers = new Headers();
  for (let at = 0; at < req.rawHeaders.length; at += 2) {
    headers.append(req.rawHeaders[at], req.rawHeaders[at + 1]);
  }
  const hangUp = new AbortController();
  res.on("close", () => res.writableEnded || hangUp.abort());
  const hasBody = req.method !== "GET" && req.method !== "HEAD";
  const init = {
    method: req.method,
    headers,
    signal: hangUp.signal,
    body: hasBody ? ReadableStream.from(req) : null,
    duplex: "half",
  };
  return new Request(`http://${req.headers.host}${req.url}`, init);
}

// By default Node ends a request after five minutes, which a large upload outlasts.
const server = createServer({ requestTimeout: 0 }, async (req, res) => {
  try {
    const response = await upload(toRequest(req, res), res);
    for (const [name, value] of response.headers) res.appendHeader(name, value);
    res.statusCode = response.status;
    await pipeline(Readable.from(response.body ?? []), res);
  } catch (error) {
    if (!res.destroyed) console.error(error);
    res.destroy();
  }
});
server.listen(Number(process.argv[2] ?? 8080), "127.0.0.1", () => {
  const { port } = server.address() as AddressInfo;
  console.log(`Listening on http://127.0.0.1:${port}`);
});
