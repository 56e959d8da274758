// Gathers bytes into large objects, because each put is slow and is billed.
import { crc32 } from "./crc32.ts";
import { ignore } from "../../internal/errors.ts";
import { concat } from "../../internal/std.ts";

/** An object is put once it has this many bytes. */
export const OBJECT_BYTES = 8 * 1024 * 1024;

/** Where some bytes are, among the objects of a group. It is stored as JSON. */
export type Place = [
  object: number,
  start: number,
  length: number,
  crc: number,
];

/** Writes the objects of one packet or one answer. One is put while the next fills. */
export class ObjectWriter {
  /** How many times `push` was called. */
  pushes = 0;
  /** The place of each object whose put has started. */
  readonly objects: Place[] = [];
  #put: (number: number, bytes: Uint8Array) => Promise<void>;
  #pieces: Uint8Array[] = [];
  #length = 0;
  #putting: Promise<void> = Promise.resolve();

  constructor(put: (number: number, bytes: Uint8Array) => Promise<void>) {
    this.#put = put;
  }

  /** Keeps `bytes`, and gives the object and the offset at which they will be. */
  push(bytes: Uint8Array): [object: number, start: number] {
    const start = this.#length;
    this.pushes++;
    this.#pieces.push(bytes);
    this.#length += bytes.length;
    return [this.objects.length, start];
  }

  /** Starts a put if `least` bytes are waiting. Throws if the previous put failed. */
  async flush(least = OBJECT_BYTES): Promise<void> {
    if (this.#length < least) return;
    await this.#putting;
    const pieces = this.#pieces.splice(0);
    const bytes = pieces.length === 1 ? pieces[0] : concat(pieces);
    const number = this.objects.length;
    this.objects.push([number, 0, bytes.length, crc32(bytes)]);
    this.#length = 0;
    this.#putting = this.#put(number, bytes);
    this.#putting.catch(ignore);
  }

  /** Resolves once every byte is in the bucket. */
  async end(): Promise<void> {
    await this.flush(1);
    await this.#putting;
  }

  /** Resolves once no put is under way. */
  settle(): Promise<void> {
    return this.#putting.catch(ignore);
  }
}
