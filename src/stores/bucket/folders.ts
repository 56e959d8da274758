// Where a transfer's objects are, and how a call deletes those that are no longer needed.
import { ignore } from "../../internal/errors.ts";
import type { BucketBodies } from "../bodies/contract.ts";
import { PacketTable, type StoredPacket } from "./packet_table.ts";
import type { Transfer } from "./state.ts";

/** A call leaves a larger folder to `sweep`, because hosts limit a call's time and its calls to a bucket. */
const MOST_TIDIED = 400;
export const DELETES_AT_ONCE = 16;

/** The folder of a transfer. It is also the name by which the steps of a run refer to it. */
export function folderOf(home: string, { name }: Transfer): string {
  return `${home}${name}/`;
}

/** The reverse of `folderOf`. */
export function homeAbove(folder: string): string {
  return folder.replace(/[^/]*\/$/, "");
}

export function tableOf(
  bodies: BucketBodies,
  home: string,
  transfer: Transfer,
): PacketTable {
  const folder = `${folderOf(home, transfer)}request/`;
  return new PacketTable(bodies, folder, transfer.pages);
}

/** What the names of a packet's objects start with. */
export function groupOf(folder: string, group: string): string {
  return `${folder}request/${group}`;
}

/** Deletes a packet's objects. It never rejects, since `sweep` makes up for a failure. */
export function tidyPacket(
  bodies: BucketBodies,
  folder: string,
  { group, places }: StoredPacket,
): Promise<void> {
  const names = places.slice(0, MOST_TIDIED)
    .map(([object]) => `${groupOf(folder, group)}/${object}`);
  return deleteAll(bodies, names).catch(ignore);
}

/** Deletes a folder, unless it is large. It never rejects, since `sweep` makes up for a failure. */
export async function tidyFolder(
  bodies: BucketBodies,
  folder: string,
): Promise<void> {
  try {
    const names: string[] = [];
    for await (const { name } of bodies.list(folder)) {
      if (names.push(name) > MOST_TIDIED) return;
    }
    await deleteAll(bodies, names);
  } catch { /* The objects stay until the next sweep. */ }
}

export async function deleteAll(
  bodies: BucketBodies,
  names: string[],
): Promise<void> {
  for (let at = 0; at < names.length; at += DELETES_AT_ONCE) {
    const some = names.slice(at, at + DELETES_AT_ONCE);
    await Promise.all(some.map((name) => bodies.delete(name)));
  }
}
