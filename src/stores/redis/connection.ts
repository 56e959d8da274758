// Sends commands to Redis, and fails promptly while it is down or silent.
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import {
  type Command,
  discard,
  OwnLink,
  type RedisClient,
  transact,
} from "./client.ts";
import { UnexpectedReply } from "./replies.ts";
import { SendWindow } from "./send_window.ts";

/** Commands to run as one transaction, and how to read their replies. */
export interface Exchange<Result> {
  /** In order. */
  commands: Command[];
  /** About how many bytes of packets it moves, either way. */
  bytes: number;
  /** Throws an `UnexpectedReply` unless it understands them. */
  parse(replies: unknown[]): Result;
}

/** Silence is counted in ticks, so that a blocked event loop is not taken for it. */
const TICKS = 4;
/** A tick that is late counts this little: a busy loop needs several turns to send and read. */
const LATE_TICK = 0.1;
/** How much of a lease a renewal should spend behind packets. */
const QUEUED_SHARE_OF_LEASE = 0.1;

/** A client of the caller's, or one of our own that is opened when needed. */
export class Connection {
  #source: RedisClient | string;
  #timeoutMs: number;
  #window: SendWindow;
  /** The last is in use. The others still await replies. */
  #links: OwnLink[] = [];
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

  /** Gives what the exchange makes of its replies. */
  send<Result>(exchange: Exchange<Result>): Promise<Result> {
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
        exchange.bytes,
        () =>
          typeof source === "string"
            ? this.#sendOnOwn(source, exchange)
            : sendOnBorrowed(source, exchange),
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
    exchange: Exchange<Result>,
    mayRepeat = true,
  ): Promise<Result> {
    const link = this.#connect(url);
    try {
      return exchange.parse(await link.transact(exchange.commands));
    } catch (error) {
      if (error instanceof UnexpectedReply) link.destroy();
      if (!isFromReplica(error)) throw error;
      // A replica has changed nothing, and the URL may lead to the primary by now.
      link.retire();
      if (!mayRepeat) throw error;
      return await this.#sendOnOwn(url, exchange, false);
    }
  }

  /** Connects on demand, so that service resumes with the first call that can. */
  #connect(url: string): OwnLink {
    if (!this.#links.at(-1)?.isUsable) {
      this.#links = this.#links.filter((link) => link.isOpen);
      this.#links.push(new OwnLink(url));
    }
    return this.#links.at(-1)!;
  }

  #disconnect(): void {
    for (const link of this.#links.splice(0)) link.destroy();
  }

  /** A long queue is no fault while replies keep coming. */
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

/** The caller's client is never closed, because they may be using it too. */
async function sendOnBorrowed<Result>(
  client: RedisClient,
  { commands, parse }: Exchange<Result>,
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
