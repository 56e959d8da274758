// Sends commands to Redis, and fails promptly while it is down or silent.
// deno-lint-ignore-file no-import-prefix
import { Buffer } from "node:buffer";
import { createClient, RESP_TYPES } from "npm:@redis/client@6.4.0";
import { ignore } from "../../internal/errors.ts";
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";

/** What is needed of a client from `@redis/client` or `redis`. */
export interface RedisClient {
  /** Whether it is connected. */
  readonly isReady: boolean;
  /** Sends one command. */
  sendCommand(args: never, options?: never): Promise<unknown>;
}

/** A command's name and arguments. */
export type Command = (string | Uint8Array)[];

type OwnClient = RedisClient & { isOpen: boolean; destroy(): void };

const BINARY_REPLIES = { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } };
/** Silence is counted in ticks, so that a blocked event loop is not taken for it. */
const TICKS = 4;

/** A client of the caller's, or one of our own that is opened when needed. */
export class Connection {
  #source: RedisClient | string;
  #timeoutMs: number;
  #own: { client: OwnClient; ready: Promise<unknown> } | undefined;
  #waiting = new Set<(error: Error) => void>();
  #silentTicks = 0;
  #timer: Timer | undefined;
  #closed = false;

  /** `source` is a client or a URL. */
  constructor(source: RedisClient | string, timeoutMs: number) {
    this.#source = source;
    this.#timeoutMs = timeoutMs;
  }

  /** Whether `close` was called. */
  get closed(): boolean {
    return this.#closed;
  }

  /** Runs the commands as one transaction. Strings in their replies are bytes. */
  send(...commands: Command[]): Promise<unknown[]> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new Error("The RedisStore is closed");
      if (this.#waiting.size === 0) this.#silentTicks = 0;
      this.#waiting.add(reject);
      this.#timer ??= this.#watch();
      this.#sendWhenReady(commands).then(resolve, reject).finally(() => {
        if (this.#waiting.delete(reject)) this.#silentTicks = 0;
      });
    });
  }

  /** Lets the commands under way finish, and closes a client of our own. */
  async close(): Promise<void> {
    const last = this.#waiting.size > 0 && this.send(["PING"]).catch(ignore);
    this.#closed = true;
    await last;
    clearTimeout(this.#timer);
    this.#disconnect();
  }

  async #sendWhenReady(commands: Command[]): Promise<unknown[]> {
    const source = this.#source;
    const client = typeof source === "string"
      ? await this.#connect(source)
      : source;
    // The client would queue the command until Redis is back.
    if (!client.isReady) throw new Error("The Redis client is not connected");
    const send = (command: Command): Promise<unknown> =>
      client.sendCommand(
        command.map(asArgument) as never,
        BINARY_REPLIES as never,
      );
    if (commands.length === 1) return [await send(commands[0])];
    const all = await Promise.all([["MULTI"], ...commands, ["EXEC"]].map(send));
    const replies = all.at(-1) as unknown[];
    for (const reply of replies) if (reply instanceof Error) throw reply;
    return replies;
  }

  /** Connects on demand, so that service resumes with the first call that can. */
  async #connect(url: string): Promise<RedisClient> {
    if (!this.#own?.client.isOpen) {
      const socket = { reconnectStrategy: false } as const;
      const client = createClient({ url, socket, RESP: 2 });
      // Each failure also rejects the commands that it affects.
      client.on("error", ignore);
      this.#own = { client, ready: client.connect() };
    }
    const { client, ready } = this.#own;
    await ready;
    return client;
  }

  #disconnect(): void {
    if (this.#own?.client.isOpen) this.#own.client.destroy();
    this.#own = undefined;
  }

  /** A long queue is no fault while replies keep coming. */
  #watch(): Timer {
    return setBackgroundTimeout(() => {
      if (this.#waiting.size > 0 && ++this.#silentTicks > TICKS) {
        const error = new Error(`Redis sent nothing for ${this.#timeoutMs} ms`);
        for (const reject of this.#waiting) reject(error);
        this.#waiting.clear();
        // A connection whose other end has vanished would never say so.
        this.#disconnect();
      }
      this.#timer = this.#waiting.size > 0 ? this.#watch() : undefined;
    }, this.#timeoutMs / TICKS);
  }
}

function asArgument(arg: Command[number]): string | Buffer {
  if (typeof arg === "string") return arg;
  return Buffer.from(arg.buffer, arg.byteOffset, arg.length);
}
