/**
 * HTTP messages that travel in pieces: split requests, resumable uploads,
 * multipart bodies and byte ranges.
 *
 * @module
 */
export * from "./src/split/mod.ts";
export * from "./src/resumable/mod.ts";
export * from "./src/multipart/mod.ts";
export * from "./src/message/mod.ts";
export * from "./src/ranges/mod.ts";
