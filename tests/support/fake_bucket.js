import { Buffer } from "node:buffer";
import { S3Bodies } from "../../src/split/s3/mod.ts";
import { serve } from "./net.js";

/** Options that a fake bucket accepts. It checks no signature. */
export const FAKE_KEY = {
  region: "us-east-1",
  accessKeyId: "fake-id",
  secretAccessKey: "fake-secret",
};

/** An error as S3 words it. */
export const s3Error = (status, code, more = "") =>
  new Response(`<Error><Code>${code}</Code>${more}</Error>`, { status });

/**
 * A bucket in memory, on loopback. A reply from `intercept` replaces the usual
 * one. `root` is the bucket's path, and `pageSize` the length of a listing.
 */
export function fakeBucket(options) {
  const storedAt = new Map();
  const server = serve(async (request) => {
    const { method, headers } = request;
    const { pathname, searchParams } = new URL(request.url);
    const name = decodeURIComponent(pathname.slice(bucket.root.length + 1));
    const body = await request.bytes();
    bucket.calls.push({ method, name, headers });
    const intercepted = await bucket.intercept?.(request);
    if (intercepted) return intercepted;
    if (!pathname.startsWith(bucket.root)) return s3Error(403, "AccessDenied");
    if (name === "") return list(searchParams);
    if (method === "GET") return get(name, headers.get("range"));
    if (method === "DELETE") {
      bucket.objects.delete(name);
      return new Response(null, { status: 204 });
    }
    if (headers.has("if-none-match") && bucket.objects.has(name)) {
      return s3Error(412, "PreconditionFailed");
    }
    bucket.objects.set(name, Buffer.from(body));
    storedAt.set(name, Date.now());
    return new Response();
  });

  function get(name, range) {
    const bytes = bucket.objects.get(name);
    if (!bytes) return s3Error(404, "NoSuchKey");
    if (!range) return new Response(bytes);
    const [first, last] = range.match(/\d+/g).map(Number);
    return first < bytes.length
      ? new Response(bytes.subarray(first, last + 1), { status: 206 })
      : s3Error(416, "InvalidRange");
  }

  function list(query) {
    const after = query.get("continuation-token")?.replace("+&=", "") ?? "";
    const keys = [...bucket.objects.keys()].sort()
      .filter((key) => key.startsWith(query.get("prefix")) && key > after);
    const page = keys.slice(0, bucket.pageSize);
    const escape = (text) =>
      text.replace(/[<']/g, (sign) => `\0#${sign.charCodeAt(0)};`)
        .replaceAll("&", "&amp;").replaceAll("\0", "&");
    const entries = page.map((key) =>
      `<Contents><Key>${escape(key)}</Key>
      <LastModified>${new Date(storedAt.get(key) ?? 0).toJSON()}</LastModified>
      <Size>${bucket.objects.get(key).length}</Size></Contents>`
    );
    const next = escape(`+&=${page.at(-1)}`);
    return new Response(`<ListBucketResult><Name>bucket</Name>
      <IsTruncated>${keys.length > page.length}</IsTruncated>
      <NextContinuationToken>${next}</NextContinuationToken>
      ${entries.join("")}</ListBucketResult>`);
  }

  const bucket = Object.assign(server, {
    root: "/bucket",
    pageSize: 1000,
    objects: new Map(),
    calls: [],
    count: (method) =>
      bucket.calls.filter((call) => call.method === method).length,
    bodies: new S3Bodies({
      url: `${server.url}/bucket`,
      ...(options?.credentials ? { region: FAKE_KEY.region } : FAKE_KEY),
      ...options,
    }),
  });
  return bucket;
}
