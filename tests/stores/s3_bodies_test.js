// What needs no Redis. tests/interop/s3_interop.js has the rest.
import {
  assert,
  assertEquals,
  assertMatch,
  assertRejects,
  assertThrows,
} from "@std/assert";
import { createHash } from "node:crypto";
import { S3Bodies } from "../../src/split/s3/mod.ts";
import { text, utf8 } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { freePort } from "../support/net.js";
import { FAKE_KEY, fakeBucket, s3Error } from "../support/fake_bucket.js";

const test = testWith("net");
const RANGE = { start: 1, end: 3 };

Deno.test("S3Bodies names a bad option, and never shows it", () => {
  for (
    const [name, value] of [
      ["url", undefined],
      ["url", "s3://hidden"],
      ["url", "http://user:hidden@127.0.0.1/bucket"],
      ["url", "http://127.0.0.1/bucket?signature=hidden"],
      ["region", ""],
      ["accessKeyId", "hidden\nkey"],
      ["secretAccessKey", undefined],
      ["sessionToken", "hidden é"],
      ["credentials", "hidden"],
      ["credentials", () => "hidden"],
      ["timeoutMs", 0],
      ["timeoutMs", 1e6],
    ]
  ) {
    const options = {
      url: "http://127.0.0.1/b",
      ...FAKE_KEY,
      [name]: value,
    };
    const { message } = assertThrows(() => new S3Bodies(options), Error, name);
    assert(!message.includes("hidden"), message);
  }
});

test("S3Bodies puts, gets and deletes, with signed bytes", async () => {
  using bucket = fakeBucket({ sessionToken: "token\n" });
  await bucket.bodies.put("a/0", utf8("abcd"));
  assertEquals(text(await bucket.bodies.get("a/0", RANGE)), "bc");
  await bucket.bodies.delete("a/0");
  assertEquals(await bucket.bodies.get("a/0", RANGE), undefined);
  const { headers } = bucket.calls[0];
  assertEquals(
    headers.get("x-amz-content-sha256"),
    createHash("sha256").update("abcd").digest("hex"),
  );
  assertEquals(headers.get("x-amz-security-token"), "token");
  assertEquals(headers.get("content-length"), "4");
  assertMatch(headers.get("authorization"), /=fake-id\/\d{8}\/us-east-1\/s3\//);
  bucket.intercept = () => new Response("the range is ignored");
  assertEquals(text(await bucket.bodies.get("a/0", RANGE)), "he");
});

test("S3Bodies puts its prefix before each name, however it is spelled", async () => {
  using bucket = fakeBucket();
  for (const prefix of ["a b+é", "a b+é/", "a%20b%2B%C3%A9//"]) {
    const url = `${bucket.url}/bucket/${prefix}`;
    await new S3Bodies({ url, ...FAKE_KEY }).put("0", utf8("a"));
  }
  assertEquals([...bucket.objects.keys()], ["a b+é/0"]);
});

test("S3Bodies repeats a call that gets no reply", async () => {
  using bucket = fakeBucket({ timeoutMs: 500 });
  bucket.intercept = () => bucket.calls.length === 1 && new Promise(() => {});
  await bucket.bodies.put("a", utf8("a"));
  assert(bucket.objects.has("a") && bucket.calls.length > 1);
});

test("S3Bodies gives up on a bucket that is out of reach", async () => {
  const url = `http://127.0.0.1:${freePort()}/bucket`;
  const bodies = new S3Bodies({ url, ...FAKE_KEY });
  await assertRejects(() => bodies.delete("a"), Error, `${url}/ failed`);
});

test("S3Bodies reports a lasting refusal at once, by its code alone", async () => {
  for (
    const [status, code, name] of [
      [403, "SignatureDoesNotMatch", "Error"],
      [404, "NoSuchBucket", "Error"],
      [307, "TemporaryRedirect", "Error"],
      [403, "QuotaExceeded", "NoRoom"],
      [400, "XMinioAdminBucketQuotaExceeded", "NoRoom"],
      [507, "XMinioStorageFull", "NoRoom"],
    ]
  ) {
    using bucket = fakeBucket({ sessionToken: "hidden" });
    bucket.intercept = () => {
      const reply = s3Error(status, code, "<Token-0>hidden</Token-0>");
      reply.headers.set("location", `${bucket.url}/elsewhere`);
      return reply;
    };
    const error = await assertRejects(
      () => bucket.bodies.delete("a"),
      Error,
      `${status} ${code}`,
    );
    assertEquals([error.name, bucket.calls.length], [name, 1]);
    assert(!Deno.inspect([error, bucket.bodies]).includes("hidden"));
  }
});
