// Rebuilds a store's state from its folder, and removes what is over.
import { join } from "../../../internal/std.ts";
import type { Answering } from "../answering.ts";
import type { Mark, Marker } from "../indexes.ts";
import type { Registry } from "../registry.ts";
import type { Transfer } from "../transfer.ts";
import { ifMissing, type Piece, sizeOf } from "./disk.ts";
import {
  type Folder,
  FORMAT_VERSION,
  type SavedAnswer,
  type SavedTransfer,
} from "./folder.ts";
import { TRAILER_BYTES } from "./packet_file.ts";

const TRANSFER_NAME = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const MARK_NAME = /^([\da-f]{64})\.(unknownRequest|interrupted)\.(\d+)$/;
const PACKET_NAME = /^(\d+)\.packet$/;

/** Fills an empty `registry`. A name that is not of our making is left alone. */
export function restore(
  folder: Folder,
  registry: Registry<Piece>,
  answering: Answering<Piece>,
): void {
  for (const mark of readMarks(folder)) registry.markers.restore(mark);
  registry.markers.sweep();
  for (const { name, isDirectory } of [...Deno.readDirSync(folder.root)]) {
    if (!isDirectory || !TRANSFER_NAME.test(name)) continue;
    if (!restoreTransfer(name, folder, registry, answering)) {
      Deno.removeSync(folder.pathOf({ name }), { recursive: true });
    }
  }
}

function readMarks({ root }: Folder): Mark[] {
  const marks: Mark[] = [];
  for (const entry of Deno.readDirSync(join(root, "marks"))) {
    const [, name, marker, expiry] = MARK_NAME.exec(entry.name) ?? [];
    if (name) {
      marks.push({ name, marker: marker as Marker, expiry: Number(expiry) });
    }
  }
  return marks.sort((a, b) => a.expiry - b.expiry);
}

/** Says whether the transfer lives on. */
function restoreTransfer(
  name: string,
  folder: Folder,
  registry: Registry<Piece>,
  answering: Answering<Piece>,
): boolean {
  const pathOf = (file?: string): string => folder.pathOf({ name }, file);
  const files = Array.from(Deno.readDirSync(pathOf()), (entry) => entry.name);
  const hasRun = files.includes("running.json");
  const saved = readJson<SavedTransfer>(
    pathOf(hasRun ? "running.json" : "receiving.json"),
  );
  if (saved?.version !== FORMAT_VERSION) return false;
  const { caller, head, endOfLife, requestId } = saved;
  const answer = hasRun ? readAnswer(pathOf) : undefined;
  const idleEnd = Deno.statSync(pathOf()).mtime!.getTime() +
    caller.limits.idleTimeoutMs;
  const leftMs = Math.min(idleEnd, endOfLife) - Date.now();
  if (leftMs <= 0 || (hasRun && !answer)) {
    if (hasRun && caller.key !== undefined) {
      const marker = answer ? "unknownRequest" : "interrupted";
      registry.markers.add(caller, marker, name);
    }
    return false;
  }

  const transfer = registry.add({
    name,
    caller,
    head,
    count: saved.count ?? Infinity,
    endOfLife,
  });
  transfer.requestId = requestId;
  if (answer) answering.settle(transfer, answer);
  else registry.requests.set(requestId, transfer);
  registry.touch(transfer, leftMs);
  for (const file of files) restoreFile(pathOf(file), file, transfer, registry);
  // Tidying is no progress.
  const progressAt = new Date(idleEnd - caller.limits.idleTimeoutMs);
  if (files.some((file) => file.endsWith(".draft"))) {
    Deno.utimeSync(pathOf(), progressAt, progressAt);
  }
  return true;
}

/** A packet's bytes are checked later, when its transfer is next used. */
function restoreFile(
  path: string,
  file: string,
  transfer: Transfer<Piece>,
  registry: Registry<Piece>,
): void {
  const index = PACKET_NAME.exec(file)?.[1];
  if (index && transfer.state === "receiving") {
    const length = Math.max(Deno.statSync(path).size - TRAILER_BYTES, 0);
    registry.putPacket(transfer, Number(index), {
      bytes: { offset: 0, length },
    });
  } else if (index || file.endsWith(".draft")) Deno.removeSync(path);
}

function readAnswer(
  pathOf: (file: string) => string,
): { responseId: number; summary: string; answer: Piece[] } | undefined {
  const saved = readJson<SavedAnswer>(pathOf("answer.json"));
  if (!saved) return undefined;
  const { responseId, summary, lengths, crcs } = saved;
  let end = 0;
  const answer = lengths.map((length, at) => ({
    offset: (end += length) - length,
    length,
    crc: crcs[at],
  }));
  return (sizeOf(pathOf("answer")) ?? 0) >= end
    ? { responseId, summary, answer }
    : undefined;
}

/** A file that is torn counts as missing. One that cannot be read is an error. */
function readJson<T>(path: string): T | undefined {
  try {
    return JSON.parse(Deno.readTextFileSync(path));
  } catch (error) {
    if (!(error instanceof SyntaxError)) ifMissing(error);
  }
}
