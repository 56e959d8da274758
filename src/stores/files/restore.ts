// Rebuilds a store's state from its folder, and removes what is over.
import { join } from "../../internal/std.ts";
import { scopeOf } from "../conventions.ts";
import { publishAnswer } from "../rules/answering.ts";
import type { Marker, MarkerKind } from "../rules/markers.ts";
import type { Registry } from "../rules/registry.ts";
import type { FinishedAnswer, Notes, Transfer } from "../rules/transfer.ts";
import { spansOf } from "./answer_file.ts";
import {
  type FileSpan,
  ifMissing,
  MARKER_NAME,
  sizeOf,
  TRANSFER_NAME,
} from "./disk.ts";
import { files } from "./file_system.ts";
import {
  type Folder,
  FORMAT_VERSION,
  type SavedAnswer,
  type SavedTransfer,
} from "./folder.ts";
import { readSeen } from "./notes.ts";
import type { RequestFiles } from "./request_files.ts";

const PACKET_NAME = /^(\d+)\.packet$/;

interface Restoring {
  folder: Folder;
  registry: Registry<FileSpan>;
  requests: RequestFiles;
  /** The scopes of the keyed transfers that have been restored. */
  scopes: Set<string>;
}

/** Fills an empty `registry`. Files and folders that the store did not make are left alone. */
export function restore(
  folder: Folder,
  registry: Registry<FileSpan>,
  requests: RequestFiles,
): void {
  for (const marker of readMarkers(folder)) registry.markers.restore(marker);
  registry.markers.sweep();
  const transfers: Transfer<FileSpan>[] = [];
  const context = { folder, registry, requests, scopes: new Set<string>() };
  for (const { name, usedAt } of listLatestFirst(folder)) {
    const transfer = restoreTransfer(name, usedAt, context);
    if (transfer) transfers.push(transfer);
    else files().removeSync(folder.pathOf({ name }), { recursive: true });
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

function listLatestFirst(folder: Folder): { name: string; usedAt: Date }[] {
  return [...files().readDirSync(folder.root)]
    .filter(({ name, isDirectory }) => isDirectory && TRANSFER_NAME.test(name))
    .map(({ name }) => {
      return { name, usedAt: files().statSync(folder.pathOf({ name })).mtime! };
    })
    .sort((a, b) => b.usedAt.getTime() - a.usedAt.getTime());
}

function readMarkers({ root }: Folder): Marker[] {
  const markers: Marker[] = [];
  for (const entry of files().readDirSync(join(root, "marks"))) {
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
  usedAt: Date,
  { folder, registry, requests, scopes }: Restoring,
): Transfer<FileSpan> | undefined {
  const pathOf = (file?: string): string => folder.pathOf({ name }, file);
  const names = Array.from(
    files().readDirSync(pathOf()),
    (entry) => entry.name,
  );
  const hasRun = names.includes("running.json");
  const saved = readJson<SavedTransfer>(
    pathOf(hasRun ? "running.json" : "receiving.json"),
  );
  if (!saved || ![1, FORMAT_VERSION].includes(saved.version)) return undefined;
  const { caller, head, endOfLife, requestId } = saved;
  const answer = hasRun ? readAnswer(pathOf) : undefined;
  const idleEnd = usedAt.getTime() + caller.limits.idleTimeoutMs;
  const endedAt = Math.min(idleEnd, endOfLife);
  if (hasRun && !answer) {
    if (caller.key !== undefined) {
      registry.markers.add(caller, "interrupted", { transfer: name });
    }
    return undefined;
  }
  const notes = names.includes("notes.json")
    ? readJson<Notes>(pathOf("notes.json"))
    : undefined;
  // The restart abandoned every intake, and that ends a request that has no packet yet.
  const isAbandoned = !notes?.mayBeEmpty &&
    !names.some((file) => PACKET_NAME.test(file));
  if (!hasRun && (isAbandoned || endedAt <= Date.now())) return undefined;
  // After a return to an older version, both formats may have used a key or an id. The later use stays.
  const isTaken = caller.key !== undefined
    ? scopes.has(scopeOf(caller))
    : answer
    ? registry.responses.get(answer.responseId)
    : registry.requests.get(requestId);
  if (isTaken) return undefined;
  if (caller.key !== undefined) scopes.add(scopeOf(caller));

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
  if (names.includes("seen")) transfer.seen = new Set(readSeen(pathOf("seen")));
  if (answer) publishAnswer(registry, transfer, answer);
  else registry.requests.set(requestId, transfer);
  registry.ledger.setWait(transfer, answer ? undefined : transfer.wait);
  const indexes: number[] = [];
  for (const file of names) {
    const index = PACKET_NAME.exec(file)?.[1];
    if (index && !answer) indexes.push(Number(index));
    else if (index || file.endsWith(".draft") || (answer && file === "body")) {
      files().removeSync(pathOf(file));
    }
  }
  if (!answer) requests.restore(transfer, indexes);
  // Removing leftovers changed the folder's time, which must stay that of the last progress.
  files().utimeSync(pathOf(), usedAt, usedAt);
  return transfer;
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
    return JSON.parse(files().readTextFileSync(path));
  } catch (error) {
    if (!(error instanceof SyntaxError)) ifMissing(error);
  }
}
