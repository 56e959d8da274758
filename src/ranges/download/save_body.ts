// Writes the wanted bytes of one response into a download's file.
import { BodyPlacer } from "../body_placer.ts";
import { DownloadError } from "../error.ts";
import { FileCursor } from "../file_cursor.ts";
import { type Layout, shortBody } from "../layout.ts";
import { pump } from "../pump.ts";
import { type ByteRange, RangeSet } from "../range_set.ts";
import type { Target } from "./target.ts";

/** The error for a response from another version than the one being saved. */
export function changedError(): DownloadError {
  return new DownloadError("changed", "The remote file keeps changing");
}

/**
 * Saves those bytes of `body` that lie in `share`. Servers merge and widen
 * ranges, and the other bytes belong to other connections, or to the user.
 */
export async function saveBody(
  { body, layout }: { body: Response["body"]; layout: Layout },
  share: ByteRange[],
  target: Target,
  file: Deno.FsFile,
  onActivity: () => void,
): Promise<void> {
  const own = new RangeSet(share);
  const shareEnd = share.at(-1)?.[1] ?? -1;
  const cursor = new FileCursor(file);

  function mark(method: "add" | "delete", first: number, last: number): void {
    for (
      let range;
      (range = own.next(first)) && range[0] <= last && first <= last;
    ) {
      target.saved[method](Math.max(first, range[0]), Math.min(last, range[1]));
      first = range[1] + 1;
    }
    target.checkWanted();
    target.noteProgress();
  }

  const placer = new BodyPlacer(layout, {
    part({ total }) {
      const known = target.remote!.length;
      if (total === undefined || total === known) return;
      if (known !== undefined) throw changedError();
      target.setLength(total);
      target.checkWanted();
    },
    async write(offset, bytes) {
      const [first, last] = own.next(offset) ?? [Infinity, Infinity];
      if (first > offset) return Math.min(first - offset, bytes.length);
      const count = await cursor.write(
        offset,
        bytes.subarray(0, last + 1 - offset),
      );
      target.written += count;
      return count;
    },
    trust: (first, last) => mark("add", first, last),
    distrust: (first, last) => mark("delete", first, last),
  });

  // A body is read to its end where it can be, because that proves its length.
  const lastSent = layout.kind === "range"
    ? layout.last
    : (layout.total ?? Infinity) - 1;
  const canStopEarly = layout.kind !== "multipart" && lastSent > shareEnd;
  const outcome = await pump(body, async (chunk) => {
    onActivity();
    await placer.write(chunk);
    onActivity();
    if (canStopEarly && placer.offset > shareEnd) return "enough";
  });
  if (outcome === "enough") return;
  await placer.close();
  if (layout.kind !== "whole") return;
  // A body that ends with its connection looks whole wherever it is cut.
  const length = target.remote!.length ?? placer.offset;
  if (placer.offset < length) throw shortBody(placer.offset, length);
  target.setLength(length);
}
