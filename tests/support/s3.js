import { Buffer } from "node:buffer";
import { S3Bodies } from "../../src/split/s3/mod.ts";
import { serve } from "./net.js";
import { inProject, startServer, tempDir } from "./process.js";

export const CREDENTIALS = {
  region: "us-east-1",
  accessKeyId: "S3RVER",
  secretAccessKey: "S3RVER",
};

/** An error as S3 words it. */
export const s3Error = (status, code, more = "") =>
  new Response(`<Error><Code>${code}</Code>${more}</Error>`, { status });

/** A bucket in memory, on loopback. A reply from `intercept` replaces the usual one. */
export function fakeBucket(options) {
  const server = serve(async (request) => {
    const { method, headers, url } = request;
    const name = new URL(url).pathname.replace("/bucket/", "");
    const body = await request.bytes();
    bucket.calls.push({ method, name, headers });
    const intercepted = await bucket.intercept?.(request);
    if (intercepted) return intercepted;
    if (method === "PUT") bucket.objects.set(name, Buffer.from(body));
    if (method === "DELETE") bucket.objects.delete(name);
    if (method !== "GET") {
      return new Response(null, { status: method === "PUT" ? 200 : 204 });
    }
    if (!bucket.objects.has(name)) return s3Error(404, "NoSuchKey");
    const [first, last] = headers.get("range").match(/\d+/g).map(Number);
    return new Response(bucket.objects.get(name).subarray(first, last + 1), {
      status: 206,
    });
  });
  const bucket = Object.assign(server, {
    objects: new Map(),
    calls: [],
    count: (method) =>
      bucket.calls.filter((call) => call.method === method).length,
    bodies: new S3Bodies({
      url: `${server.url}/bucket`,
      ...CREDENTIALS,
      ...options,
    }),
  });
  return bucket;
}

/** npm's s3rver in a process of its own, with the `options` that reach its bucket. */
export async function s3rver() {
  const dir = tempDir();
  const server = await startServer([
    "run",
    "--allow-all",
    inProject("tests/support/s3_server.js"),
    dir.root,
  ]);
  const url = `${server.url}/bucket`;
  return {
    options: { url: `${url}/some prefix`, ...CREDENTIALS },
    keys: async () =>
      [...(await (await fetch(url)).text()).matchAll(/<Key>(.*?)</g)].map((
        [, key],
      ) => key),
    async [Symbol.asyncDispose]() {
      await server.kill("SIGKILL");
      dir[Symbol.dispose]();
    },
  };
}
