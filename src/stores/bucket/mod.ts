/**
 * Keeps transfers in a bucket alone, for serverless hosts and for
 * `deno serve --parallel`. `S3Bodies` has its own entry point, `./s3`.
 *
 * @module
 */
export { BucketStore } from "./store.ts";
export type { BucketStoreOptions } from "./options.ts";
export type { BucketBodies, BucketObject } from "../bodies/contract.ts";
export { FileBodies, type FileBodiesOptions } from "../bodies/folder.ts";
export {
  type R2Binding,
  R2Bodies,
  type R2BodiesOptions,
} from "../bodies/r2.ts";
