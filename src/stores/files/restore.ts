// Rebuilds a store's state from its folder, and removes what is over.
import { join } from "../../internal/std.ts";
import { publishAnswer } from "../rules/answering.ts";
import type { Marker, MarkerKind } from "../rules/markers.ts";
import type { Registry } from "../rules/registry.ts";
import type { FinishedAnswer, Notes, Transfer } from "../rules/transfer.ts";
import { spansOf } from "./answer_file.ts";
import { type FileSpan, ifMissing, sizeOf } from "./disk.ts";
import {
  type Folder,
  FORMAT_VERSION,
  type SavedAnswer,
  type SavedTransfer,
} from "./folder.ts";
import { readSeen } from "./notes.ts";
import { TRAILER_BYTES } from "./packet_file.ts";

const TRANSFER_NAME = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const MARKER_NAME = /^([\da-f]{64})\.(unknownRequest|interrupted)\.(\d+)$/;
const PACKET_NAME = /^(\d+)\.packet$/;

/** Fills an empty `registry`. Files and folders that the store did not make are left alone. */
export function restore(folder: Folder, registry: Registry<FileSpan>): void {
  for (const marker of readMarkers(folder)) registry.markers.restore(marker);
  registry.markers.sweep();
  const transfers: Transfer<FileSpan>[] = [];
  for (const { name, isDirectory } of [...Deno.readDirSync(folder.root)]) {
    if (!isDirectory || !TRANSFER_NAME.test(name)) continue;
    const transfer = restoreTransfer(name, folder, registry);
    if (transfer) transfers.push(transfer);
    else Deno.removeSync(folder.pathOf({ name }), { recursive: true });
  }
  // The ledger's lists must have their oldest members first.
  const spare = transfers.filter(({ spareSince }) => spareSince !== undefined);
  for (const transfer of spare.sort((a, b) => a.spareSince! - b.spareSince!)) {
    registry.ledger.list("spare", transfer, true);
  }
  for (const transfer of transfers.sort((a, b) => a.activeAt - b.activeAt)) {
    registry.touch(transfer, transfer.activeAt);
    registry.isLive(transfer);
  }
}

function readMarkers({ root }: Folder): Marker[] {
  const markers: Marker[] = [];
  for (const entry of Deno.readDirSync(join(root, "marks"))) {
    const [, name, kind, expiry] = MARKER_NAME.exec(entry.name) ?? [];
    if (name) {
      markers.push({ name, kind: kind as MarkerKind, expiry: Number(expiry) });
    }
  }
  return markers.sort((a, b) => a.expiry - b.expiry);
}

/** Gives the transfer, without a deadline as yet, unless it is over. */
function restoreTransfer(
  name: string,
  folder: Folder,
  registry: Registry<FileSpan>,
): Transfer<FileSpan> | undefined {
  const pathOf = (file?: string): string => folder.pathOf({ name }, file);
  const files = Array.from(Deno.readDirSync(pathOf()), (entry) => entry.name);
  const hasRun = files.includes("running.json");
  const saved = readJson<SavedTransfer>(
    pathOf(hasRun ? "running.json" : "receiving.json"),
  );
  if (saved?.version !== FORMAT_VERSION) return undefined;
  const { caller, head, endOfLife, requestId } = saved;
  const answer = hasRun ? readAnswer(pathOf) : undefined;
  const usedAt = Deno.statSync(pathOf()).mtime!;
  const idleEnd = usedAt.getTime() + caller.limits.idleTimeoutMs;
  const endedAt = Math.min(idleEnd, endOfLife);
  if (hasRun && !answer) {
    if (caller.key !== undefined) {
      registry.markers.add(caller, "interrupted", { transfer: name });
    }
    return undefined;
  }
  const notes = files.includes("notes.json")
    ? readJson<Notes>(pathOf("notes.json"))
    : undefined;
  // The restart abandoned every intake, and that ends a request that has no packet yet.
  const isAbandoned = !notes?.mayBeEmpty &&
    !files.some((file) => PACKET_NAME.test(file));
  if (!hasRun && (isAbandoned || endedAt <= Date.now())) return undefined;

  const transfer = registry.add({
    name,
    caller,
    head,
    count: saved.count ?? Infinity,
    endOfLife,
  });
  transfer.requestId = requestId;
  transfer.activeAt = usedAt.getTime();
  Object.assign(transfer, notes);
  if (files.includes("seen")) transfer.seen = new Set(readSeen(pathOf("seen")));
  if (answer) publishAnswer(registry, transfer, answer);
  else registry.requests.set(requestId, transfer);
  registry.ledger.setWait(transfer, answer ? undefined : transfer.wait);
  for (const file of files) restoreFile(pathOf(file), file, transfer, registry);
  // Removing drafts changed the folder's time, which must stay that of the last progress.
  if (files.some((file) => file.endsWith(".draft"))) {
    Deno.utimeSync(pathOf(), usedAt, usedAt);
  }
  return transfer;
}

/**
 * Counts a packet's file, or removes a leftover. The bytes are checked when the
 * transfer is next used.
 */
function restoreFile(
  path: string,
  file: string,
  transfer: Transfer<FileSpan>,
  registry: Registry<FileSpan>,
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
): FinishedAnswer<FileSpan> | undefined {
  const saved = readJson<SavedAnswer>(pathOf("answer.json"));
  if (!saved) return undefined;
  const { responseId, summary, lengths, crcs } = saved;
  const end = lengths.reduce((sum, length) => sum + length, 0);
  return (sizeOf(pathOf("answer")) ?? 0) >= end
    ? { responseId, summary, answer: spansOf(lengths, crcs) }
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
