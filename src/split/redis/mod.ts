/**
 * A store that lets many servers share split requests. Only this entry point
 * loads a Redis client.
 *
 * @module
 */
export type { RedisBodies } from "../../stores/bodies/contract.ts";
export type { RedisClient } from "../../stores/redis/client.ts";
export { RedisStore } from "../../stores/redis/store.ts";
export type { RedisStoreOptions } from "../../stores/redis/options.ts";
