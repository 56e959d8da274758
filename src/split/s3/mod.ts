/**
 * Keeps a store's objects in an S3-compatible bucket. Only this entry point
 * loads a signer for S3.
 *
 * @module
 */
export { S3Bodies } from "../../stores/bodies/s3/bodies.ts";
export type {
  S3BodiesOptions,
  S3Credentials,
} from "../../stores/bodies/s3/options.ts";
