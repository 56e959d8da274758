// The two states of an upload, as one call sees them.
import type { RequestHead } from "../engine/head.ts";
import type { SplitReceipt } from "../stores/contract.ts";

/** What a reply to HEAD must tell about an upload in either state. */
export interface UploadFacts {
  length?: number;
  /** `Upload-Metadata`, as it came. */
  metadata?: string;
}

/** What is stored of an upload beside its answer. */
export interface RunFacts extends UploadFacts {
  length: number;
  /** Whether the handler took the whole body. It is noted only for a 303. */
  wasRead?: boolean;
}

/** An upload that still takes bytes, or awaits a run. Only the call that took it over last may add any. */
export interface UnfinishedUpload extends UploadFacts {
  isFinished: false;
  /** The head that created it. */
  head: RequestHead;
  requestId: number;
  /** How many packets it has. */
  count: number;
  offset: number;
  /** Whether a call has said that no more bytes will come. */
  isMarkedComplete: boolean;
  expiresAt: number;
  /** The answer with a status of `rerunOn`, if this call's run gave one. */
  failure?: Response;
}

/** An upload that the handler has had. */
export interface FinishedUpload extends UploadFacts {
  isFinished: true;
  length: number;
  /** Whether the handler answered with 2xx, or took the body and answered with 303. */
  hasSucceeded: boolean;
  /** The handler's answer, whose body is read only on demand. */
  answer: Response;
  /** What the store keeps of it, if the store takes receipts. */
  receipt?: SplitReceipt;
}

/** Whether the upload has all its bytes, so that the handler can run. */
export function isWhole(
  upload: UnfinishedUpload,
  { endsAtLength }: { endsAtLength: boolean },
): boolean {
  return endsAtLength
    ? upload.offset === upload.length
    : upload.isMarkedComplete;
}

/** Whether the upload has all its bytes, and yet no success to show for them. */
export function lacksSuccess(
  upload: UnfinishedUpload | FinishedUpload,
  dialect: { endsAtLength: boolean },
): boolean {
  return upload.isFinished ? !upload.hasSucceeded : isWhole(upload, dialect);
}

/**
 * The offset for clients that take the full length for success. While that is
 * lacking, it is one less: the client resends that byte, and gets the handler's answer.
 */
export function cautiousOffset(
  upload: UnfinishedUpload | FinishedUpload,
  dialect: { endsAtLength: boolean },
): number {
  const bytes = upload.isFinished ? upload.length : upload.offset;
  return lacksSuccess(upload, dialect) ? Math.max(bytes - 1, 0) : bytes;
}
