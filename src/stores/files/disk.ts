// What all of FileStore's files have in common.
import { isDiskFull } from "../../internal/files.ts";
import { NoRoom } from "../conventions.ts";
import type { Extent } from "./extents.ts";
import { files } from "./file_system.ts";

/**
 * Where a packet lies in its file, with the checksum that shows it whole.
 *
 * @internal
 */
export interface FileSpan {
  offset: number;
  length: number;
  crc: number;
  /** The part of the body file that holds the first bytes of a request's packet. */
  extent?: Extent;
  /** The length of the own file of a request's packet. */
  fileBytes?: number;
  /** The body file's epoch in which a request's packet was written or last checked. */
  epoch?: number;
}

/** The name of a transfer's folder. */
export const TRANSFER_NAME = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

/** The name of a marker's file. */
export const MARKER_NAME =
  /^([\da-f]{64})\.(unknownRequest|interrupted)\.(\d+)$/;

/** Only the owner may read requests and answers. */
export const PRIVATE_FILE = { mode: 0o600 };

/** Only the owner may list the folders. */
export const PRIVATE_FOLDER = { mode: 0o700, recursive: true };

/**
 * FUSE, which includes virtiofs, and Docker Desktop's layer over it. Their `bsize`
 * may be the best size of a write, and not the unit in which they count blocks.
 */
const SHARED_FOLDER_TYPES = [0x65735546, 0x6a656a63];
const USUAL_BLOCK_BYTES = 4096;

/** The CRC-32 of `bytes`, continued from that of the `earlier` bytes. */
export function crc32(bytes: Uint8Array, earlier = 0): number {
  // An import would keep mod.ts from loading in browsers.
  const zlib = globalThis.process.getBuiltinModule("node:zlib");
  return bytes.length === 0 ? earlier : zlib.crc32(bytes, earlier);
}

/** Turns the error of a full disk into `NoRoom`, and leaves any other error as it is. */
export function explainWrite(error: unknown): unknown {
  return isDiskFull(error)
    ? new NoRoom("The disk of the FileStore is full", { cause: error })
    : error;
}

/** Runs `act` and ignores its failure, for work that the store can do without. */
export function quietly(act: () => void): void {
  try {
    act();
  } catch {
    // The next start removes whatever was left behind.
  }
}

/** Whether a call failed because its file, or a folder above it, is missing. */
export function isMissing(error: unknown): boolean {
  return (error as { code?: string })?.code === "ENOENT";
}

/** Gives nothing where a file is missing, and throws any other error. */
export function ifMissing(error: unknown): undefined {
  if (!isMissing(error)) throw error;
}

/** The length of a file, if it is there. */
export function sizeOf(path: string): number | undefined {
  try {
    return files().statSync(path).size;
  } catch (error) {
    return ifMissing(error);
  }
}

/** A path of the folder `dir` that a change of the working folder does not move. */
export function fixedPathOf(dir: string): string {
  const path = files().realPathSync(dir);
  // Deno grants a path as it is spelled, so the target of a link may be forbidden.
  return isGranted({ name: "read", path }) && isGranted({ name: "write", path })
    ? path
    : globalThis.process.getBuiltinModule("node:path").resolve(dir);
}

/** The free room on the disk of `path`, if the runtime may look without asking. */
export function freeBytes(path: string): number | undefined {
  if (!isGranted({ name: "sys", kind: "statfs" })) return;
  const fs = globalThis.process.getBuiltinModule("node:fs");
  const { bavail, bsize, blocks, type } = fs.statfsSync(path);
  const unit = SHARED_FOLDER_TYPES.includes(type)
    ? Math.min(bsize, USUAL_BLOCK_BYTES)
    : bsize;
  // Some network file systems report no size at all.
  return blocks > 0 ? bavail * unit : undefined;
}

function isGranted(permission: Deno.PermissionDescriptor): boolean {
  const status = globalThis.Deno?.permissions.querySync(permission);
  return !status || status.state === "granted";
}
