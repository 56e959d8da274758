// Chooses the packets to move, so that the gaps in a body file take less room.
//
// A new copy of a packet is written beside the old one, which has been
// acknowledged and so must stay until the new one is whole. The old copy then
// leaves a gap, and a file can only shrink from its end. An edited body would
// thus come to take its room twice, and wait for ever for room that only it can
// free.
import type { Transfer } from "../rules/transfer.ts";
import type { BodyFile } from "./body_file.ts";
import type { FileSpan } from "./disk.ts";

/** A packet, and its new `start` in the body file, or none if it leaves it. */
export interface Relocation {
  index: number;
  span: FileSpan;
  start?: number;
}

/** Gives relocations one by one, each after the one before has been made. */
export type Plan = (
  transfer: Transfer<FileSpan>,
  body: BodyFile,
) => Iterable<Relocation>;

/**
 * Gives the packets that lie in their own files although their place in the
 * body file is a gap. Moving them there needs no room, and the body file can
 * still be renamed.
 */
export function* refills(
  transfer: Transfer<FileSpan>,
  { extents }: BodyFile,
): Generator<Relocation> {
  for (const stray of straysOf(transfer)) {
    const { start, span } = stray;
    if (extents.isGap({ start, end: start + span.length })) yield stray;
  }
}

/**
 * Gives the packet that belongs at the very end of the body file. The next
 * packet would leave a hole for it, and on some disks a hole takes room.
 */
export function* extension(
  transfer: Transfer<FileSpan>,
  { extents }: BodyFile,
): Generator<Relocation> {
  for (const stray of straysOf(transfer)) {
    if (stray.start === extents.end) return yield stray;
  }
}

/**
 * Gives the packets at the end of the body file, until it has shrunk so far
 * that no gap is charged. This frees gaps that no packet fits, but it needs
 * room on the disk for one packet, and the body will have to be copied.
 */
export function* evacuations(
  { packets }: Transfer<FileSpan>,
  body: BodyFile,
): Generator<Relocation> {
  if (!body.hasChargedGaps) return;
  body.stopGrowing();
  const lastFirst = [...packets].filter(([, { bytes }]) => bytes.extent)
    .sort(([, a], [, b]) => b.bytes.extent!.end - a.bytes.extent!.end);
  for (const [index, { bytes: span }] of lastFirst) {
    // An intake at the end keeps the file from shrinking until it is over.
    if (!body.hasChargedGaps || span.extent!.end !== body.extents.end) return;
    yield { index, span };
  }
}

/** The packets with no byte in the body file, as far as places are known. */
function* straysOf(
  { packets }: Transfer<FileSpan>,
): Generator<Required<Relocation>> {
  for (let [index, start] = [0, 0]; packets.has(index); index++) {
    const span = packets.get(index)!.bytes;
    if (span.length > 0 && !span.extent) yield { index, span, start };
    start += span.length;
  }
}
