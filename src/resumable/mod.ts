/**
 * Resumable uploads by tus 1.0 and the IETF's draft, in front of any handler.
 *
 * @module
 */
export { saveBody } from "../engine/save_body.ts";
export { withResumableUploads } from "./with_resumable_uploads.ts";
export type { ResumableUploadsOptions } from "./with_resumable_uploads.ts";
