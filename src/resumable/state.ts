// The two states of an upload, as one call sees them.

/** What HEAD must tell, from the first request to the last. */
export interface Facts {
  length?: number;
  /** `Upload-Metadata`, as it came. */
  metadata?: string;
}

/** An upload that takes bytes, from the request that has looked at it last. */
export interface Unfinished extends Facts {
  isFinished: false;
  requestId: number;
  /** How many packets it has. */
  count: number;
  offset: number;
  /** Whether a request has said that its last packet is the last. */
  isMarkedComplete: boolean;
  expiresAt: number;
}

/** An upload that the handler has had. */
export interface Finished extends Facts {
  isFinished: true;
  length: number;
  /** Whether the handler answered with 2xx. */
  hasSucceeded: boolean;
  /** The handler's answer, whose body is read only on demand. */
  answer: Response;
}
