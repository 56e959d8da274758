// What RedisStore and BucketStore need of a service that keeps objects.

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

/** An object, as a listing describes it. */
export interface BucketObject {
  /** Its whole name, as given to `put`. */
  name: string;
  /** Its length in bytes. */
  size: number;
  /** When it was stored, by the service's clock, in milliseconds since 1970. It may be whole seconds. */
  storedAt: number;
}

/**
 * Keeps all of a `BucketStore`'s state. An object must be whole, readable and
 * listed as soon as it is stored. Names have only `A-Z a-z 0-9 . _ - /`, and no
 * name is also the folder of another.
 */
export interface BucketBodies extends RedisBodies {
  /**
   * Stores an object only if there is none of that name, and says whether it did.
   * After a repeat whose first try succeeded unseen, it may wrongly say false.
   */
  create(name: string, bytes: Uint8Array): Promise<boolean>;
  /** Gives an object's bytes, by default all of them, or nothing if it is missing. */
  get(
    name: string,
    range?: { start: number; end: number },
  ): Promise<Uint8Array | undefined>;
  /** Gives the objects whose names start with `prefix`, in order of name. It fetches more only as they are asked for. */
  list(prefix: string): AsyncIterable<BucketObject>;
}
