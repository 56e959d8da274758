// The ways in which a call can fail.
import { SplitError } from "../../../engine/error.ts";
import { type Envelope, isKeptReply } from "../../wire/envelope.ts";

/** Statuses by which something in front of the wrapper asks for credentials. */
export const CHALLENGES = [401, 403, 407];

/** A call that brought nothing usable. */
export class CallFailure {
  /** What `splitFetch` throws if the call is not repeated. */
  readonly error: SplitError;
  /** Whether a repeat may help. After `"maybe"`, the call might already have had its effect. */
  readonly retry: "yes" | "maybe" | "no";
  retryAfter?: string | null;
  /** The error envelope, if the server itself refused. */
  refusal?: Envelope;
  /** Whether the call was ended because its reply was silent. */
  isSilence = false;
  /** Whether the packet fails again and again, though smaller calls get through. */
  isLikelyCap = false;

  constructor(error: SplitError, retry: CallFailure["retry"]) {
    this.error = error;
    this.retry = retry;
  }

  /** Whether a proxy has refused a body as too large. */
  get isCap(): boolean {
    return this.error.status === 413 && !this.refusal;
  }

  /** Whether the handler has answered, and the server keeps the request for another run. */
  get isKept(): boolean {
    return this.refusal !== undefined && isKeptReply(this.refusal);
  }

  /** Whether a question about a transfer was answered with the failure of its run. */
  get isFinal(): boolean {
    return this.refusal?.keyed === true && this.retry === "no" &&
      this.refusal.message !== "Response index invalid";
  }
}

/**
 * Carries a response to `splitFetch`, which returns it: one of the `CHALLENGES`, a
 * refusal by `beforeUpload`, or the last answer to a request that the server keeps.
 */
export class CarriedResponse extends SplitError {
  readonly response: Response;

  constructor(response: Response) {
    super(`The server answered ${response.status}`, response);
    this.response = response;
  }
}

/** What comes of a call whose reply is an envelope. */
export type CallOutcome = Envelope | CallFailure;
