/**
 * Keeps the bytes of a `RedisStore` in an S3-compatible bucket. Only this entry
 * point loads a signer for S3.
 *
 * @module
 */
export { S3Bodies } from "../../stores/bodies/s3/bodies.ts";
export type { S3BodiesOptions } from "../../stores/bodies/s3/options.ts";
