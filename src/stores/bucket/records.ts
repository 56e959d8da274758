// A record is an object that holds JSON, after a line with the JSON's checksum.
import type { BucketBodies } from "../bodies/contract.ts";
import { crc32 } from "../objects/crc32.ts";

const CHECKSUM_LINE_BYTES = 9;

/** Gives 96 random bits, as a part of an object's name. */
export function randomName(): string {
  return hex(crypto.getRandomValues(new Uint8Array(12)));
}

export function hex(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(
    "",
  );
}

export function encodeRecord(value: unknown): Uint8Array {
  const encoder = new TextEncoder();
  const bytes = encoder.encode(
    " ".repeat(CHECKSUM_LINE_BYTES) + JSON.stringify(value),
  );
  encoder.encodeInto(checksumLineOf(bytes), bytes);
  return bytes;
}

/** Gives a record's value, or nothing if it is missing. Throws if it is damaged. */
export async function findRecord<T>(
  bodies: BucketBodies,
  name: string,
): Promise<T | undefined> {
  const bytes = await bodies.get(name);
  if (!bytes) return undefined;
  const text = new TextDecoder().decode(bytes);
  if (!text.startsWith(checksumLineOf(bytes))) {
    throw new Error(`The object ${name} is damaged`);
  }
  return JSON.parse(text.slice(CHECKSUM_LINE_BYTES));
}

/** Like `findRecord`, but throws if the record is missing. */
export async function getRecord<T>(
  bodies: BucketBodies,
  name: string,
): Promise<T> {
  const value = await findRecord<T>(bodies, name);
  if (value === undefined) throw new Error(`The object ${name} is missing`);
  return value;
}

function checksumLineOf(record: Uint8Array): string {
  const crc = crc32(record.subarray(CHECKSUM_LINE_BYTES));
  return `${crc.toString(16).padStart(8, "0")}\n`;
}
