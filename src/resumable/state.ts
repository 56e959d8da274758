// The two states of an upload, as one call sees them.

/** What a reply to HEAD must tell about an upload in either state. */
export interface UploadFacts {
  length?: number;
  /** `Upload-Metadata`, as it came. */
  metadata?: string;
}

/** An upload that still takes bytes. Only the call that took it over last may add any. */
export interface UnfinishedUpload extends UploadFacts {
  isFinished: false;
  requestId: number;
  /** How many packets it has. */
  count: number;
  offset: number;
  /** Whether a call has said that no more bytes will come. */
  isMarkedComplete: boolean;
  expiresAt: number;
}

/** An upload that the handler has had. */
export interface FinishedUpload extends UploadFacts {
  isFinished: true;
  length: number;
  /** Whether the handler answered with 2xx. */
  hasSucceeded: boolean;
  /** The handler's answer, whose body is read only on demand. */
  answer: Response;
}
