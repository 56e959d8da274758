// Computes the rolling sums and the hashes of blocks.
import { lazyWasm } from "../../internal/wasm.ts";
import { WASM } from "./four_blocks_wasm.ts";
import { md4 } from "./md4.ts";

// These places and sizes are explained in four_blocks.wat.
const RESULTS_AT = 320;
const BLOCKS_AT = 1024;
const LANES = 4;
const MIN_LANE_BYTES = 64;
const MAX_LANE_BYTES = 2 ** 20;

const fourBlocks = lazyWasm<{ hash(size: number): void }>(WASM);

/** The size of a rolling sum that is not cut. */
export const SUM_BYTES = 4;
/** The room for one block's result: its sum, and a hash of up to 28 bytes. */
export const RESULT_BYTES = 32;

/**
 * Hashes the block at `start`, and up to `count - 1` after it where they cost
 * nothing more. Gives a result for each, valid until any hasher's next call.
 */
export type BlockHasher = (
  bytes: Uint8Array,
  start: number,
  count: number,
) => Uint8Array;

/** The rolling sum of a block: the sum of its bytes, and below that the sum of those sums, in 16 bits each. */
export function rollingSum(
  bytes: Uint8Array,
  start: number,
  size: number,
): number {
  let a = 0, b = 0;
  for (let at = start; at < start + size; at++) {
    a = a + bytes[at] | 0;
    b = b + a | 0;
  }
  return a << 16 | b & 0xffff;
}

/** Makes a hasher for an algorithm that has its name in node:crypto. */
export function blockHasher(algorithm: string, size: number): BlockHasher {
  const fits = size >= MIN_LANE_BYTES && size <= MAX_LANE_BYTES;
  const wasm = algorithm === "md4" && fits && fourBlocks();
  if (!wasm) return oneByOne(algorithm, size);
  const { memory, exports } = wasm;
  return (bytes, start, count) => {
    const lanes = Math.min(count, LANES);
    memory.set(bytes.subarray(start, start + lanes * size), BLOCKS_AT);
    exports.hash(size);
    return memory.subarray(RESULTS_AT, RESULTS_AT + lanes * RESULT_BYTES);
  };
}

function oneByOne(algorithm: string, size: number): BlockHasher {
  const result = new Uint8Array(RESULT_BYTES);
  const view = new DataView(result.buffer);
  const { createHash } = process.getBuiltinModule("node:crypto");
  return (bytes, start) => {
    const block = bytes.subarray(start, start + size);
    view.setInt32(0, rollingSum(bytes, start, size));
    if (algorithm === "md4") md4(block, view, SUM_BYTES);
    else result.set(createHash(algorithm).update(block).digest(), SUM_BYTES);
    return result;
  };
}
