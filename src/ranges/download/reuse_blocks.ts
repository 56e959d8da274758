// Copies the blocks that local files share with the remote file into a download's part file.
import { withFile, writeAll } from "../../internal/files.ts";
import { findBlocks } from "../zsync/find_blocks.ts";
import type { BlockIndex } from "../zsync/parse_index.ts";
import type { Target } from "./target.ts";

const MOST_SPOT_CHECKS = 8;
const BLOCKS_PER_SPOT_CHECK = 32;

/**
 * Blocks to fetch even if they are found: the first, the last and a few between.
 * If the server's differ from the index's, the file's hash shows that the index is stale.
 */
export function spotChecksOf({ blockCount }: BlockIndex): Set<number> {
  const count = Math.min(
    MOST_SPOT_CHECKS,
    2 + Math.floor(blockCount / BLOCKS_PER_SPOT_CHECK),
  );
  return new Set(Array.from(
    { length: count },
    (_, at) => Math.round(at * (blockCount - 1) / (count - 1)),
  ));
}

/** Saves each block that `target` lacks and one of `paths` has, apart from those in `skipped`. */
export function reuseBlocks(
  target: Target,
  index: BlockIndex,
  paths: string[],
  skipped: Set<number>,
  signal: AbortSignal,
): Promise<void> {
  const { blockSize } = index;
  return withFile(
    target.dataPath,
    { write: true },
    (file) =>
      findBlocks(index, paths, {
        signal,
        isWanted(block) {
          const missing = target.nextMissing(block * blockSize)?.[0] ??
            Infinity;
          return missing < (block + 1) * blockSize && !skipped.has(block);
        },
        async onFound(firstBlock, bytes) {
          const offset = firstBlock * blockSize;
          const last = offset + bytes.length - 1;
          for (const [from, to] of target.saved.missing([[offset, last]])) {
            await file.seek(from, Deno.SeekMode.Start);
            await writeAll(
              file,
              bytes.subarray(from - offset, to + 1 - offset),
            );
            target.saved.add(from, to);
            target.reused += to + 1 - from;
          }
          target.noteProgress();
        },
      }),
  );
}
