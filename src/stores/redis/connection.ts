// Sends commands to Redis, and fails promptly while it is down or silent.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import {
  type Command,
  discard,
  OwnClient,
  type RedisClient,
  transact,
} from "./client.ts";
import { UnexpectedReply } from "./replies.ts";
import { SendWindow } from "./send_window.ts";

/** Commands to run as one transaction, and how to read their replies. */
export interface Transaction<Result> {
  commands: Command[];
  /** Roughly the bytes of packets that are sent or received. */
  bytes: number;
  /** Reads the replies, or throws an `UnexpectedReply`. */
  parse(replies: unknown[]): Result;
}

/** Silence is counted in ticks, so that a blocked event loop is not taken for it. */
const TICKS = 4;
/** A late tick counts as this fraction, since a busy loop needs several turns to send and read. */
const LATE_TICK = 0.1;
/** A renewal should wait behind packets for at most this share of a lease. */
const QUEUED_SHARE_OF_LEASE = 0.1;

/** Uses the application's client, or opens its own when it needs one. */
export class Connection {
  #source: RedisClient | string;
  #timeoutMs: number;
  #window: SendWindow;
  /** The last client takes new commands. Earlier ones still await replies. */
  #ownClients: OwnClient[] = [];
  #waiting = new Map<(error: Error) => void, Promise<unknown>>();
  #silentTicks = 0;
  #timer: Timer | undefined;
  #closed = false;

  /** `source` is a client or a URL. */
  constructor(
    source: RedisClient | string,
    timeoutMs: number,
    leaseMs: number,
  ) {
    this.#source = source;
    this.#timeoutMs = timeoutMs;
    this.#window = new SendWindow(leaseMs * QUEUED_SHARE_OF_LEASE);
  }

  /** Whether `close` was called. */
  get closed(): boolean {
    return this.#closed;
  }

  /** Runs the transaction, and gives its parsed replies. */
  send<Result>(transaction: Transaction<Result>): Promise<Result> {
    if (this.#closed) {
      return Promise.reject(new Error("The RedisStore is closed"));
    }
    if (this.#waiting.size === 0) this.#silentTicks = 0;
    this.#timer ??= this.#watch();
    const source = this.#source;
    let fail!: (error: Error) => void;
    const result = new Promise<Result>((resolve, reject) => {
      fail = reject;
      this.#window.run(
        transaction.bytes,
        () =>
          typeof source === "string"
            ? this.#sendOnOwn(source, transaction)
            : sendOnBorrowed(source, transaction),
      ).then(resolve, reject).finally(() => {
        if (this.#waiting.delete(reject)) this.#silentTicks = 0;
      });
    });
    this.#waiting.set(fail, result);
    return result;
  }

  /** Lets the commands under way finish, and closes a client of our own. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#waiting.values());
    clearTimeout(this.#timer);
    this.#disconnect();
  }

  async #sendOnOwn<Result>(
    url: string,
    transaction: Transaction<Result>,
    mayRepeat = true,
  ): Promise<Result> {
    const client = this.#connect(url);
    try {
      return transaction.parse(await client.transact(transaction.commands));
    } catch (error) {
      if (error instanceof UnexpectedReply) client.destroy();
      if (!isFromReplica(error)) throw error;
      // A replica has changed nothing, and the URL may lead to the primary by now.
      client.retire();
      if (!mayRepeat) throw error;
      return await this.#sendOnOwn(url, transaction, false);
    }
  }

  /** Connects on demand, so that service resumes with the first call that can. */
  #connect(url: string): OwnClient {
    if (!this.#ownClients.at(-1)?.isUsable) {
      this.#ownClients = this.#ownClients.filter((client) => client.isOpen);
      this.#ownClients.push(new OwnClient(url));
    }
    return this.#ownClients.at(-1)!;
  }

  #disconnect(): void {
    for (const client of this.#ownClients.splice(0)) client.destroy();
  }

  /** Fails all waiting commands once Redis has been silent for `timeoutMs`. Any reply resets that. */
  #watch(): Timer {
    const tickMs = this.#timeoutMs / TICKS;
    const lateAt = performance.now() + 2 * tickMs;
    return setBackgroundTimeout(() => {
      this.#silentTicks += performance.now() > lateAt ? LATE_TICK : 1;
      if (this.#waiting.size > 0 && this.#silentTicks > TICKS) {
        const error = new Error(`Redis sent nothing for ${this.#timeoutMs} ms`);
        for (const reject of this.#waiting.keys()) reject(error);
        this.#waiting.clear();
        this.#window.clear();
        // A connection whose other end has vanished would never say so.
        this.#disconnect();
      }
      this.#timer = this.#waiting.size > 0 ? this.#watch() : undefined;
    }, tickMs);
  }
}

/** Uses the application's client, and never closes it: other code may be using it. */
async function sendOnBorrowed<Result>(
  client: RedisClient,
  { commands, parse }: Transaction<Result>,
): Promise<Result> {
  try {
    return parse(await transact(client, commands));
  } catch (error) {
    if (error instanceof UnexpectedReply) await discard(client);
    if (!isFromReplica(error)) throw error;
    throw new Error(
      "READONLY: the RedisStore's client is connected to a replica. " +
        "Reconnect it to the primary",
      { cause: error },
    );
  }
}

function isFromReplica(error: unknown): boolean {
  return /\b(READONLY|MASTERDOWN)\b/.test(String(error));
}
