// A seeded mutation fuzzer for zsync indexes. The parser must refuse an index
// with a reason, or give one with which a scan ends and keeps within the file.
import { assert, assertEquals } from "@std/assert";
import { findBlocks } from "../src/ranges/zsync/find_blocks.ts";
import { parseIndex } from "../src/ranges/zsync/parse_index.ts";
import { randomBytes, seeded } from "../tests/support/bytes.js";
import { tempDir } from "../tests/support/process.js";
import { edited, indexOf } from "../tests/support/zsync_blocks.js";

const CONTENT = randomBytes(1000);
const SAMPLES = [
  { lines: ["Filename: a", "URL: a", `SHA-1: ${"a".repeat(40)}`] },
  { size: 16, lengths: [1, 1, 1] },
  { size: 1024, lengths: [1, 4, 16], hash: "MD5" },
  {
    lengths: [2, 3, 28],
    hash: "SHA-224",
    lines: ["Safe: X", "X: 1", `File-Hash: SHA-256:${"0".repeat(64)}`],
  },
].map((options) => Buffer.from(indexOf(CONTENT, options)).toString("latin1"));
const TOKENS = ["\n", "\r\n", ": ", "Z-Map2: 9\n", ...",:- 09\0\xff"];
const NUMBERS = [0, -1, 1, 2, 4, 999, 1024, 2 ** 24, 2 ** 32, 2 ** 53, 1e30];

function mutate(text, below) {
  const pick = (list) => list[below(list.length)];
  const at = below(below(2) ? 200 : text.length);
  const [head, tail] = [text.slice(0, at), text.slice(at)];
  return pick([
    () => head + tail.replace(/\d+/, pick(NUMBERS)),
    () => head + pick(TOKENS) + tail.slice(below(3)),
    () => head + String.fromCharCode(below(256)) + tail.slice(1),
    () => head + tail.replace(/\n.*/, (line) => line.repeat(below(3))),
    () => head,
  ])();
}

async function tryCase(seed, path) {
  const next = seeded(seed);
  const below = (limit) => next() % limit;
  let text = SAMPLES[below(SAMPLES.length)];
  for (let left = 1 + below(3); left > 0; left--) text = mutate(text, below);
  let index;
  try {
    index = parseIndex(Buffer.from(text, "latin1"));
  } catch (error) {
    if (/^The index \P{Cc}+$/u.test(error.message)) return "refused";
    throw error;
  }
  const { blockCount, blockSize, length, sumBytes, hashBytes } = index;
  assertEquals(index.records.length, blockCount * (sumBytes + hashBytes));
  const seen = new Set();
  await findBlocks(index, [path], {
    isWanted: () => true,
    onFound(block, bytes) {
      const end = block * blockSize + bytes.length;
      assert(end === length || end < length && end % blockSize === 0);
      for (; block * blockSize < end; block++) {
        assert(!seen.has(block), `block ${block} came twice`);
        seen.add(block);
      }
    },
  });
  return "scanned";
}

/** Tries `count` indexes from `seed` on, and tallies the outcomes. */
export async function fuzzZsync(seed, count) {
  using dir = tempDir();
  await Deno.writeFile(dir.path("old"), edited(CONTENT, 2));
  const tally = { refused: 0, scanned: 0 };
  for (let at = seed; at < seed + count; at++) {
    try {
      tally[await tryCase(at, dir.path("old"))]++;
    } catch (cause) {
      throw new Error(`--seed ${at} --indexes 1 fails`, { cause });
    }
  }
  return tally;
}
