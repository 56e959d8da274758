// The servers of the bucket benchmark: `kind bucketAsJson [redisUrl]`. Each reads
// a whole upload before its last reply, and prints the CRC-32 of what it has read.
import { crc32 } from "node:zlib";

const [kind, json, redisUrl] = Deno.args;
const { endpoint, name, options } = JSON.parse(json);

async function consume(chunks) {
  let crc = 0;
  for await (const chunk of chunks) crc = crc32(chunk, crc);
  console.log(`Read ${crc}.`);
}

async function serveTus() {
  const { Server } = await import("@tus/server");
  const { S3Store } = await import("@tus/s3-store");
  const { region, accessKeyId, secretAccessKey } = options;
  const datastore = new S3Store({
    // With all of these given, the SDK does not look for a metadata service.
    s3ClientConfig: {
      bucket: name,
      endpoint,
      region,
      credentials: { accessKeyId, secretAccessKey },
      defaultsMode: "legacy",
      forcePathStyle: true,
      // Ceph 16 does not know the checksums in trailers.
      requestChecksumCalculation: "WHEN_REQUIRED",
      responseChecksumValidation: "WHEN_REQUIRED",
    },
  });
  async function onUploadFinish(_request, { id }) {
    await consume(await datastore.read(id));
    return {};
  }
  const server = new Server({ path: "/files", datastore, onUploadFinish });
  const listener = server.listen(
    { host: "127.0.0.1", port: 0 },
    () => console.log(`http://127.0.0.1:${listener.address().port}`),
  );
}

async function serveOurs() {
  const { withResumableUploads, withSplitRequests } = await import("../mod.ts");
  const { BucketStore } = await import("../src/stores/bucket/mod.ts");
  const { RedisStore } = await import("../src/split/redis/mod.ts");
  const { S3Bodies } = await import("../src/split/s3/mod.ts");
  const bodies = new S3Bodies(options);
  const store = kind === "redis"
    ? new RedisStore({ url: redisUrl, bodies })
    : new BucketStore({ bodies });
  async function handler({ body }) {
    await consume(body);
    return new Response("read");
  }
  Deno.serve(
    { hostname: "127.0.0.1", port: 0 },
    withSplitRequests(withResumableUploads(handler, { store }), { store }),
  );
}

await (kind === "tus" ? serveTus() : serveOurs());
