/** How far a transfer has come. The upload ends before the download starts. */
export interface SplitProgress {
  /** Whether this counts the request or the answer. */
  phase: "upload" | "download";
  /** Bytes done in this phase. */
  bytes: number;
  /** Bytes in this phase. A download's total is known only at its end. */
  totalBytes: number | undefined;
  /** Packets done in this phase. */
  packets: number;
  /** Packets in this phase. */
  totalPackets: number;
}

/** Options for {@linkcode splitFetch}: all of `fetch`'s, and these. */
export interface SplitFetchOptions extends RequestInit {
  /**
   * Most bytes of the request in one packet.
   * @default {1_000_000}
   */
  packetSize?: number;
  /**
   * Most calls under way at once.
   * @default {4}
   */
  concurrency?: number;
  /**
   * How often one call may be repeated.
   * @default {5}
   */
  retries?: number;
  /**
   * Vouches that the server speaks the keyed extension, so that even a request
   * of one packet may be repeated when its reply is lost.
   * @default {false}
   */
  keyed?: boolean;
  /** Called after each packet. */
  onProgress?: (progress: SplitProgress) => void;
  /**
   * Makes each call.
   * @default {globalThis.fetch}
   */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}
