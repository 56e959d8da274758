// A user's program that keeps transfers in each store. stores.js runs it on each runtime.
import assert from "node:assert";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import process from "node:process";
import {
  download,
  FileStore,
  MemoryStore,
  saveBody,
  splitFetch,
  withResumableUploads,
  withSplitRequests,
} from "@piecewise/http";

const [job, dir, ...rest] = process.argv.slice(2);
const ORIGIN = "http://127.0.0.1";
const echo = (request) => new Response(request.body);
const fetchFrom = (handler) => (url, init) => handler(new Request(url, init));
const assertBody = async (response, bytes) =>
  assert.ok(bytes.equals(Buffer.from(await response.arrayBuffer())));

async function echoThrough(store, bytes, signal) {
  const body = randomBytes(bytes);
  const fetch = fetchFrom(withSplitRequests(echo, { store }));
  const init = { method: "POST", body, fetch, signal };
  await assertBody(await splitFetch(ORIGIN, init), body);
}

/** Uploads by tus to `handler`, and gives the answer. */
async function upload(store, handler, body) {
  const fetch = fetchFrom(withResumableUploads(handler, { store }));
  const tus = { "tus-resumable": "1.0.0" };
  const created = await fetch(`${ORIGIN}/files`, {
    method: "POST",
    headers: { ...tus, "upload-length": body.length },
  });
  const url = new URL(created.headers.get("location"), `${ORIGIN}/files`);
  const type = { "content-type": "application/offset+octet-stream" };
  const headers = { ...tus, ...type, "upload-offset": 0 };
  await fetch(url, { method: "PATCH", headers, body });
  return fetch(url);
}

const JOBS = {
  async stores(redisUrl, bucketOptions) {
    const { RedisStore } = await import("@piecewise/http/redis");
    const { S3Bodies } = await import("@piecewise/http/s3");
    const { BucketStore, FileBodies } = await import("@piecewise/http/bucket");
    const bodies = new S3Bodies(JSON.parse(bucketOptions));
    for (
      const store of [
        new MemoryStore(),
        new FileStore({ dir }),
        new RedisStore({ url: redisUrl }),
        new RedisStore({ url: redisUrl, prefix: "s3:", bodies }),
        new BucketStore({ bodies }),
        new BucketStore({ bodies: new FileBodies({ dir: `${dir}/bucket` }) }),
      ]
    ) {
      await echoThrough(store, 2e6);
      const body = randomBytes(1.2e6);
      await assertBody(await upload(store, echo, body), body);
      await store.close?.();
    }
  },

  /** Node warns when more than ten calls listen to one signal. */
  async crowd() {
    const store = new FileStore({ dir });
    const { signal } = new AbortController();
    const sizes = [30e6, ...Array(20).fill(1e5)];
    await Promise.all(sizes.map((bytes) => echoThrough(store, bytes, signal)));
    await store.close();
  },

  async save() {
    const store = new FileStore({ dir });
    const [body, path] = [randomBytes(3e6), `${dir}/saved`];
    await assertBody(
      await upload(store, async (request) => {
        const stored = readdirSync(dir, { recursive: true })
          .find((name) => name.endsWith("/body"));
        const { ino } = statSync(`${dir}/${stored}`);
        await saveBody(request, path);
        return new Response(statSync(path).ino === ino ? "moved" : "copied");
      }, body),
      Buffer.from("moved"),
    );
    assert.ok(body.equals(readFileSync(path)));
    await saveBody(new Request(ORIGIN, { method: "PUT", body: "Hi" }), path);
    assert.equal(readFileSync(path, "utf8"), "Hi");
    assert.throws(() => new FileStore({ dir }), /Another FileStore/);
    await store.close();
    await new FileStore({ dir }).close();
  },

  /** Adds one packet to a request, prints the reply, and keeps the folder. */
  async packet(query, body) {
    const handler = withSplitRequests(echo, { store: new FileStore({ dir }) });
    const init = { method: "POST", body };
    const reply = await fetchFrom(handler)(`${ORIGIN}/?${query}`, init);
    console.log(await reply.text());
    setInterval(() => {}, 1000);
  },

  open: () => new FileStore({ dir }).close(),

  async download(url) {
    const results = await Promise.allSettled(
      [0, 1].map(() => download(url, `${dir}/file`)),
    );
    const codes = results.map(({ reason }) => reason?.code ?? "saved");
    writeFileSync(`${dir}/outcomes`, codes.sort().join());
  },
};

await JOBS[job](...rest);
