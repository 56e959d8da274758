/**
 * A store that lets many servers share split requests. Only this entry point
 * loads a Redis client.
 *
 * @module
 */
export type { RedisBodies } from "./bodies.ts";
export type { RedisClient } from "./link.ts";
export { RedisStore } from "./store.ts";
export type { RedisStoreOptions } from "./options.ts";
