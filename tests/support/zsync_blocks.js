// Indexes made without the library, and a scan that checks its own contract.
import { assert } from "@std/assert";
import { createHash } from "node:crypto";
import { findBlocks } from "../../src/ranges/zsync/find_blocks.ts";
import { parseIndex } from "../../src/ranges/zsync/parse_index.ts";
import { assertBytes, cut, join, seeded, utf8 } from "./bytes.js";
import { tempDir } from "./process.js";

/** A block's sum and hash, straight from the specification. */
export function recordOf(block, size, [, sumBytes, hashBytes], hash = "md4") {
  const padded = new Uint8Array(size);
  padded.set(block);
  const a = padded.reduce((sum, byte) => sum + byte, 0);
  const b = padded.reduce((sum, byte, i) => sum + (size - i) * byte, 0);
  return join([
    Uint8Array.of(a >> 8, a, b >> 8, b).subarray(4 - sumBytes),
    createHash(hash.replace("-", "")).update(padded).digest().subarray(
      0,
      hashBytes,
    ),
  ]);
}

/** An index of `content`. `lines` are further lines of the header. */
export function indexOf(content, options = {}) {
  const { size = 64, lengths = [2, 2, 5], hash, lines = [] } = options;
  const header = [
    "zsync: 0.7.2",
    `Blocksize: ${size}`,
    `Length: ${content.length}`,
    `Hash-Lengths: ${lengths}`,
    ...hash ? [`Strong-Hash-Algorithm: ${hash}`] : [],
    ...lines,
  ];
  return join([
    utf8(`${header.join("\n")}\n\n`),
    ...cut(content, size).map((block) => recordOf(block, size, lengths, hash)),
  ]);
}

/** `content` with `count` small insertions and cuts, evenly spread. */
export function edited(content, count, seed = 1) {
  const next = seeded(seed);
  const pieces = cut(content, Math.ceil(content.length / count));
  return join(pieces.flatMap((piece, number) => {
    const [at, size] = [next() % piece.length, 1 + next() % 100];
    const rest = number % 2
      ? [piece.subarray(at + size)]
      : [Uint8Array.from({ length: size }, next), piece.subarray(at)];
    return [piece.subarray(0, at), ...rest];
  }));
}

/** Looks for the blocks of `content` in `olds`. Gives those not found, and the number of calls. */
export async function scan(indexBytes, content, olds, options = {}) {
  using dir = tempDir();
  const paths = olds.map((old, number) => {
    Deno.writeFileSync(dir.path(number), old);
    return dir.path(number);
  });
  const index = parseIndex(indexBytes);
  const missing = new Set(Array(index.blockCount).keys());
  let calls = 0;
  await findBlocks(index, paths, {
    isWanted: () => true,
    onFound(first, bytes) {
      const start = first * index.blockSize;
      const count = Math.ceil(bytes.length / index.blockSize);
      assertBytes(
        bytes,
        content.subarray(start, start + count * index.blockSize),
      );
      for (let block = first; block < first + count; block++) {
        assert(missing.delete(block), `block ${block} came twice`);
      }
      calls++;
      return Promise.resolve();
    },
    ...options,
  });
  return { missing: [...missing], calls };
}
