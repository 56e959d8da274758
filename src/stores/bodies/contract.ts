// What RedisStore needs of a service that keeps its packets outside Redis.

/**
 * Keeps objects for a `RedisStore`, which chooses their names and says when
 * they go. All servers with one `prefix` must reach the same objects.
 */
export interface RedisBodies {
  /** Stores an object, or rejects. Either way it settles within ten minutes. */
  put(name: string, bytes: Uint8Array): Promise<void>;
  /** Gives an object's bytes from `start` up to `end`, or nothing if it is missing. */
  get(
    name: string,
    range: { start: number; end: number },
  ): Promise<Uint8Array | undefined>;
  /** Removes an object. One that is missing is no error. */
  delete(name: string): Promise<void>;
}
