// Writes the missing bytes of one response into a download's file.
import { BodyPlacer } from "../body_placer.ts";
import { DownloadError } from "../error.ts";
import { FileCursor } from "../file_cursor.ts";
import { type Layout, shortBody } from "../layout.ts";
import { pump } from "../pump.ts";
import { RangeSet } from "../range_set.ts";
import { readAt, withFile } from "../../internal/files.ts";
import type { RangeRequest } from "./range_request.ts";
import type { RateLimit } from "./rate_limit.ts";
import type { Target } from "./target.ts";

/** What a body is saved with. */
export interface SaveContext {
  request: RangeRequest;
  target: Target;
  limit: RateLimit | undefined;
  /** Called whenever bytes have moved. */
  onActivity(): void;
  /** Called when the request's sample has matched. */
  onProof(): void;
  /** Whether the rest of the body is of no use. */
  isSpent(): boolean;
}

/** The error for a response from another version than the one being saved. */
export function changedError(): DownloadError {
  return new DownloadError("changed", "The remote file keeps changing");
}

/**
 * Saves those bytes of `body` that are wanted and missing. Servers merge and
 * widen ranges, and the other bytes are saved already, or are the user's.
 */
export function saveBody(
  body: Response["body"],
  layout: Layout,
  context: SaveContext,
): Promise<void> {
  const { request, target, limit, onActivity } = context;
  const mode = { read: true, write: true, create: true };
  return withFile(target.dataPath, mode, async (file) => {
    const placer = new BodyPlacer(layout, destinationIn(file, context));
    const step = limit?.stepBytes ?? Infinity;
    const outcome = await pump(body, async (chunk) => {
      for (let at = 0; at < chunk.length; at += step) {
        const piece = chunk.subarray(at, at + step);
        onActivity();
        await limit?.take(piece.length, request.signal);
        request.signal.throwIfAborted();
        await placer.write(piece);
        request.position = placer.offset;
        request.advance(piece.length);
        onActivity();
        if (context.isSpent()) return "enough";
      }
    }, request.signal);
    if (outcome === "enough") return;
    await placer.close();
    if (layout.kind !== "whole") return;
    // A body that ends with its connection looks whole wherever it is cut.
    const length = target.remote!.length ?? placer.offset;
    if (placer.offset < length) throw shortBody(placer.offset, length);
    target.setLength(length);
  });
}

function destinationIn(
  file: Deno.FsFile,
  { request, target, onProof }: SaveContext,
): ConstructorParameters<typeof BodyPlacer>[1] {
  const cursor = new FileCursor(file);
  /** The bytes that this response wrote. It may mark no others as saved or unsaved. */
  const own = new RangeSet();

  function mark(isSaved: boolean, first: number, last: number): void {
    const before = target.saved.size;
    for (
      let range;
      (range = own.next(first)) && range[0] <= last && first <= last;
    ) {
      target.saved[isSaved ? "add" : "delete"](
        Math.max(first, range[0]),
        Math.min(last, range[1]),
      );
      first = range[1] + 1;
    }
    const growth = target.saved.size - before;
    request.savedBytes += growth;
    target.written += Math.max(growth, 0);
    target.checkWanted();
    if (growth !== 0) target.noteProgress();
  }

  /** Compares bytes with the saved sample. Nothing is written until all of that has matched. */
  async function compare(offset: number, bytes: Uint8Array): Promise<number> {
    const [first, last] = request.sample!;
    if (offset < first) return Math.min(first - offset, bytes.length);
    const sent = bytes.subarray(0, last + 1 - offset);
    const stored = await readAt(file, offset, sent.length);
    if (offset > first || sent.some((byte, at) => byte !== stored[at])) {
      throw changedError();
    }
    request.sample = offset + sent.length > last
      ? undefined
      : [offset + sent.length, last];
    if (!request.sample) onProof();
    return sent.length;
  }

  return {
    part({ total }) {
      const known = target.remote!.length;
      if (total === undefined || total === known) return;
      if (known !== undefined) throw changedError();
      target.setLength(total);
      target.checkWanted();
    },
    async write(offset, bytes) {
      if (request.sample) return await compare(offset, bytes);
      const [first, last] = target.nextMissing(offset) ?? [Infinity, Infinity];
      if (first > offset) return Math.min(first - offset, bytes.length);
      const count = await cursor.write(
        offset,
        bytes.subarray(0, last + 1 - offset),
      );
      own.add(offset, offset + count - 1);
      return count;
    },
    trust(first, last) {
      // The position moves first, because the scheduler stops a request that stands on saved bytes.
      request.position = last + 1;
      mark(true, first, last);
    },
    distrust: (first, last) => mark(false, first, last),
  };
}
