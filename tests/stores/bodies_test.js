// S3Bodies, R2Bodies and FileBodies, while nothing fails.
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { S3Bodies } from "../../src/split/s3/mod.ts";
import { FileBodies } from "../../src/stores/bodies/folder.ts";
import { R2Bodies } from "../../src/stores/bodies/r2.ts";
import { utf8 } from "../support/bytes.js";
import { FAKE_KEY, fakeBucket, s3Error } from "../support/fake_bucket.js";
import { fakeR2 } from "../support/fake_r2.js";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { checkBodiesContract, namesIn } from "./bodies_contract.js";

const test = testWith("net", "read", "write");
const A = utf8("a");
const entriesOf = (dir) => [...Deno.readDirSync(dir)].map(({ name }) => name);

test("S3Bodies keeps the contract", async () => {
  using bucket = fakeBucket();
  bucket.pageSize = 3;
  await checkBodiesContract(bucket.bodies);
});

test("S3Bodies lists wherever the URL names the bucket, under any prefix", async () => {
  using bucket = fakeBucket();
  bucket.pageSize = 1;
  for (const root of ["", "/bucket", "/api/s3/bucket"]) {
    for (
      const [spelled, prefix] of [
        ["", ""],
        ["/bucket/b//", "bucket/b/"],
        ["/a b+é&<'100%", "a b+é&<'100%/"],
        ["/a%20b%2B%C3%A9%3F", "a b+é?/"],
      ]
    ) {
      bucket.root = root;
      bucket.objects.clear();
      const url = bucket.url + root + spelled;
      const bodies = new S3Bodies({ url, ...FAKE_KEY });
      for (const name of ["x/1", "x/2", "y"]) await bodies.put(name, A);
      assert(bucket.objects.has(`${prefix}y`), url);
      assertEquals(await namesIn(bodies, "x/"), ["x/1", "x/2"], url);
      bucket.calls.length = 0;
      for await (const _ of bodies.list("")) break;
      assertEquals(bucket.calls.length, 1);
    }
  }
});

test("S3Bodies never takes a refused or cut listing for a whole one", async () => {
  const listing = (inside) =>
    new Response(`<ListBucketResult>${inside}</ListBucketResult>`);
  for (
    const [reply, message] of [
      [() => s3Error(403, "AccessDenied"), "403 AccessDenied"],
      [() => new Response("<html>"), "no listing"],
      [() => new Response("<ListBucketResult><Contents>"), "no listing"],
      [() => listing("<IsTruncated>true</IsTruncated>"), "no next page"],
      [() => listing("<Contents><Key>a</Key></Contents>"), "malformed"],
    ]
  ) {
    using bucket = fakeBucket();
    bucket.intercept = reply;
    await assertRejects(() => namesIn(bucket.bodies, ""), Error, message);
  }
});

test("S3Bodies says at once that a bucket has no conditional put", async () => {
  for (const refusal of [[501, ""], [400, "NotImplemented"]]) {
    using bucket = fakeBucket();
    bucket.intercept = () => s3Error(...refusal);
    const create = () => bucket.bodies.create("a", A);
    await assertRejects(create, Error, "only if it is absent");
    assertEquals(bucket.calls.length, 1);
  }
});

Deno.test("R2Bodies keeps the contract, inside its prefix", async () => {
  await checkBodiesContract(new R2Bodies(fakeR2()));
  const binding = fakeR2();
  await binding.put("p/qq", A);
  await checkBodiesContract(new R2Bodies(binding, { prefix: "p/q" }));
  for (const prefix of ["p/q", "p/q/", "/p//q//"]) {
    await new R2Bodies(binding, { prefix }).put("a", A);
  }
  assertEquals([...binding.objects.keys()], ["p/qq", "p/q/a"]);
});

Deno.test("R2Bodies and FileBodies name a bad argument", () => {
  const kv = { ...fakeR2(), getWithMetadata() {} };
  for (const given of [undefined, "bucket", {}, kv]) {
    assertThrows(() => new R2Bodies(given), TypeError, "R2 binding");
  }
  assertThrows(() => new R2Bodies(fakeR2(), { prefix: 1 }), Error, "prefix");
  for (const options of [undefined, "folder", { dir: "" }]) {
    assertThrows(() => new FileBodies(options), TypeError, "dir");
  }
});

test("FileBodies keeps the contract, and leaves nothing behind", async () => {
  using temp = tempDir();
  const dir = `${temp.root}/new/a folder`;
  await checkBodiesContract(new FileBodies({ dir: new URL(`file://${dir}`) }));
  assertEquals(entriesOf(dir), ["~drafts"]);
  assertEquals(entriesOf(`${dir}/~drafts`), []);
});

test("FileBodies keeps its files private, and inside its folder", async () => {
  using temp = tempDir();
  const dir = `${temp.root}/in`;
  const bodies = new FileBodies({ dir });
  await bodies.put("a/b", A);
  assertEquals(
    ["", "/a", "/a/b"].map((path) => Deno.statSync(dir + path).mode & 0o777),
    [0o700, 0o700, 0o600],
  );
  for (const name of ["../b", "a/../../b", "/b", "", "a//b", "..\\b", "~x"]) {
    await assertRejects(() => bodies.put(name, A), TypeError, "name");
    await assertRejects(() => bodies.create(name, A), TypeError, "name");
    await assertRejects(() => bodies.get(name), TypeError, "name");
    await assertRejects(() => bodies.delete(name), TypeError, "name");
  }
  await assertRejects(() => namesIn(bodies, "../"), TypeError, "name");
  await assertRejects(() => bodies.create("a/b/c", A));
  assertEquals(entriesOf(temp.root), ["in"]);
});

test("FileBodies clears what a dead process left, but not a live one's draft", async () => {
  using temp = tempDir();
  const drafts = `${temp.root}/~drafts`;
  Deno.mkdirSync(drafts);
  Deno.mkdirSync(`${temp.root}/empty/too`, { recursive: true });
  Deno.writeFileSync(`${drafts}/live`, A);
  Deno.writeFileSync(`${drafts}/dead`, A);
  Deno.utimeSync(`${drafts}/dead`, 1, 1);
  const bodies = new FileBodies({ dir: temp.root });
  await bodies.put("a", A);
  assertEquals(await namesIn(bodies, ""), ["a"]);
  assertEquals(entriesOf(temp.root).sort(), ["a", "~drafts"]);
  assertEquals(entriesOf(drafts), ["live"]);
});

test("FileBodies shows only whole objects, while others prune their folder", async () => {
  using temp = tempDir();
  const bytes = new Uint8Array(100_000);
  await Promise.all([..."012"].map(async (own) => {
    const bodies = new FileBodies({ dir: temp.root });
    for (let round = 0; round < 10; round++) {
      assert(await bodies.create(`a/b/${own}`, bytes));
      for await (const { size } of bodies.list("")) {
        assertEquals(size, bytes.length);
      }
      await bodies.delete(`a/b/${own}`);
    }
  }));
  assertEquals(entriesOf(temp.root), ["~drafts"]);
});
