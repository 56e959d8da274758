import { assert, assertEquals, assertRejects } from "@std/assert";
import { zsyncIndex } from "../../mod.ts";
import { join, randomBytes, seeded } from "../support/bytes.js";
import { edited, indexOf, recordOf, scan } from "../support/zsync_blocks.js";
import { testWith } from "../support/harness.js";

const test = testWith("read", "write");

const CONTENT = randomBytes(20_011);
const NOISE = randomBytes(5003, 2);

test("every kind of index finds every block at an odd offset", async () => {
  for (
    const options of [
      ...[1, 2, 3, 4].flatMap((sum) => [[1, sum, 16], [2, sum, 5]])
        .map((lengths) => ({ lengths, size: 512 })),
      { hash: "MD5", lengths: [1, 4, 16] },
      { hash: "SHA-224", lengths: [1, 4, 28] },
      ...[16, 32, 64, 4096, 32_768].map((size) => ({ size })),
    ]
  ) {
    const old = join([NOISE, CONTENT]);
    assertEquals(
      await scan(indexOf(CONTENT, options), CONTENT, [old]),
      { missing: [], calls: 1 },
      JSON.stringify(options),
    );
  }
});

test("blocks too large for 16 bits or for SIMD are found", async () => {
  for (const blockSize of [2 ** 16, 2 ** 21]) {
    const content = randomBytes(2 * blockSize);
    const index = await zsyncIndex(new Blob([content]), { blockSize });
    const { missing } = await scan(index, content, [join([NOISE, content])]);
    assertEquals(missing, []);
  }
});

test("an edit costs only the blocks that it touches", async () => {
  const old = join([CONTENT.subarray(0, 650), NOISE, CONTENT.subarray(710)]);
  const found = await scan(indexOf(CONTENT), CONTENT, [old]);
  assertEquals(found, { missing: [10, 11], calls: 2 });
});

test("blocks are found across reads, moved, and in several files", async () => {
  const content = randomBytes(4_500_001);
  const index = await zsyncIndex(new Blob([content]));
  const [head, tail] = [
    content.subarray(0, 2 ** 21),
    content.subarray(2 ** 21),
  ];
  for (const olds of [[join([NOISE, head, tail])], [tail, NOISE, head]]) {
    assertEquals((await scan(index, content, olds)).missing, []);
  }
  const { missing } = await scan(index, content, [edited(content, 20)]);
  assert(missing.length >= 20 && missing.length <= 25, `${missing}`);
});

test("one block serves all its twins, in one call", async () => {
  const pair = CONTENT.subarray(0, 128);
  for (const old of [pair, new Uint8Array(64)]) {
    const content = join(Array(100).fill(old)).subarray(0, -3);
    const { missing, calls } = await scan(indexOf(content), content, [old]);
    assertEquals([missing, calls], [old === pair ? [199] : [], 1]);
  }
});

test("the block that ends a run of zeros is found", async () => {
  const content = join([new Uint8Array(650), CONTENT]);
  const old = join([new Uint8Array(1000), CONTENT]);
  assertEquals((await scan(indexOf(content), content, [old])).missing, []);
});

test("sums that collide at every offset hide no later block", async () => {
  const [size, lengths] = [4096, [2, 4, 5]];
  const spaces = new Uint8Array(1_000_001).fill(32);
  const sumOf = (bytes) => recordOf(bytes.subarray(0, size), size, [1, 4, 0]);
  const content = join([new Uint8Array(2 * size), CONTENT]);
  assertEquals(sumOf(spaces), sumOf(content));
  const index = indexOf(content, { size, lengths });
  const { missing } = await scan(index, content, [join([spaces, CONTENT])]);
  // The zeros are in the padding of the old file, so only these must be found.
  assertEquals(missing.filter((block) => block >= 2), []);
});

test("an index whose blocks share one sum matches nothing else", async () => {
  const content = new Uint8Array(16 * 20_000);
  const index = indexOf(content.subarray(0, 0), { size: 16 });
  const header = Buffer.from(index).toString().replace(
    "Length: 0",
    `Length: ${content.length}`,
  );
  const next = seeded(1);
  const records = Uint8Array.from(
    { length: 7 * 20_000 },
    (_, i) => i % 7 < 2 ? 0 : next(),
  );
  const colliding = join([Buffer.from(header), records]);
  const { calls } = await scan(colliding, content, [new Uint8Array(2000)]);
  assertEquals(calls, 0);
});

test("only wanted blocks are reported", async () => {
  const { missing } = await scan(indexOf(CONTENT), CONTENT, [CONTENT], {
    isWanted: (block) => block % 100 !== 0,
  });
  assertEquals(missing, [0, 100, 200, 300]);
});

test("empty and unrelated files give nothing", async () => {
  const empty = new Uint8Array();
  assertEquals(
    (await scan(indexOf(CONTENT), CONTENT, [empty, NOISE])).calls,
    0,
  );
  assertEquals((await scan(indexOf(empty), empty, [NOISE])).calls, 0);
});

test("a signal or a failed write ends the scan", async () => {
  for (
    const options of [
      { signal: AbortSignal.abort(new Error("enough")) },
      { onFound: () => Promise.reject(new Error("enough")) },
    ]
  ) {
    const scanning = scan(indexOf(CONTENT), CONTENT, [CONTENT], options);
    await assertRejects(() => scanning, Error, "enough");
  }
});
