// Turns a request's body file into the file that the handler asks for.
import { writeAll } from "../../internal/files.ts";
import { nameBeside } from "../../internal/name_beside.ts";
import type { Transfer } from "../rules/transfer.ts";
import type { BodyFile } from "./body_file.ts";
import type { FileSpan } from "./disk.ts";
import { lengthOf } from "./extents.ts";
import { type FileInfo, FROM_START } from "./file_calls.ts";
import { files } from "./file_system.ts";
import type { Folder } from "./folder.ts";
import { isIntact, readPacket } from "./packet_file.ts";

/** The unit in which `stat` counts a file's blocks. */
const BLOCK_BYTES = 512;

/** A packet that is not wholly in the body file, and where it belongs there. */
interface Straggler {
  index: number;
  offset: number;
  span: FileSpan;
}

/** Renames the body file to `target`, or gives false. */
export async function moveBodyFile(
  transfer: Transfer<FileSpan>,
  body: BodyFile,
  folder: Folder,
  target: string,
): Promise<boolean> {
  const stragglers = findStragglers(transfer, body);
  if (!stragglers) return false;
  const { dev, mode, gid } = newFileBeside(target, folder);
  const stored = files().statSync(body.path);
  if (dev !== stored.dev) return false;
  if (mayLackBytes(stored, body) && !await areIntact(transfer, folder)) {
    return false;
  }
  const { requestBytes } = transfer;
  try {
    await body.change(async () => {
      const file = files().openSync(body.path, { write: true });
      try {
        for (const { index, offset, span } of stragglers) {
          file.seekSync(offset, FROM_START);
          const paths = folder.packetPaths(transfer, index);
          for await (const chunk of readPacket(paths, span)) {
            await writeAll(file, chunk);
          }
        }
        file.truncateSync(requestBytes);
      } finally {
        file.close();
      }
      files().utimeSync(body.path, new Date(), new Date());
      if (globalThis.process.platform !== "win32") {
        if (gid !== files().statSync(body.path).gid) {
          files().chownSync(body.path, null, gid);
        }
        files().chmodSync(body.path, mode! & 0o777);
      }
      await files().rename(body.path, target);
    });
    return true;
  } catch {
    // What was copied behind the last packet may be what has filled the disk.
    if (transfer.state === "running" && !folder.isClosed) body.trim();
    // The packets are as they were. Streaming them either works, as between two
    // mounts of one file system, or fails with an error that names the cause.
    return false;
  }
}

/** Gives nothing if a packet lies in a wrong place or is in doubt, or if most bytes would need a copy. */
function findStragglers(
  { packets, requestBytes }: Transfer<FileSpan>,
  body: BodyFile,
): Straggler[] | undefined {
  const epoch = body.look();
  const stragglers: Straggler[] = [];
  let [offset, placed] = [0, 0];
  for (let index = 0; index < packets.size; index++) {
    const span = packets.get(index)?.bytes;
    if (!span) return;
    const { extent, length } = span;
    if (extent && (extent.start !== offset || span.epoch !== epoch)) return;
    if (lengthOf(extent) < length) stragglers.push({ index, offset, span });
    offset += length;
    placed += lengthOf(extent);
  }
  // Any other extent belongs to an abandoned intake whose last write has not ended.
  if (placed !== body.extents.bytes) return;
  return 2 * placed > requestBytes ? stragglers : undefined;
}

/**
 * A file that was cut or removed during one of the store's own writes shows no
 * change of time, but it has holes. A compressed file also takes fewer blocks.
 */
function mayLackBytes(
  { size, blocks }: FileInfo,
  { extents }: BodyFile,
): boolean {
  return size < extents.end ||
    (blocks ?? Infinity) * BLOCK_BYTES < extents.bytes;
}

async function areIntact(
  transfer: Transfer<FileSpan>,
  folder: Folder,
): Promise<boolean> {
  for (const [index, { bytes: span }] of transfer.packets) {
    const paths = folder.packetPaths(transfer, index);
    if (!await isIntact(paths, span)) return false;
  }
  return transfer.state === "running" && !folder.isClosed;
}

/** Makes a file for a moment, to learn what the umask and the folder give a new one. */
function newFileBeside(target: string, folder: Folder): FileInfo {
  const probe = nameBeside(target);
  const file = files().openSync(probe, { write: true, createNew: true });
  try {
    // Deno would check an open file against its real path, which may be forbidden.
    return files().statSync(probe);
  } finally {
    file.close();
    folder.remove(probe);
  }
}
