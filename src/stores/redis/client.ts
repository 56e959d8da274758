// Sends whole transactions through one Redis client.
// deno-lint-ignore-file no-import-prefix
import { Buffer } from "node:buffer";
import { createClient, RESP_TYPES } from "npm:@redis/client@6.4.0";
import { ignore } from "../../internal/errors.ts";
import { UnexpectedReply } from "./replies.ts";

/** What is needed of a client from `@redis/client` or `redis`. */
export interface RedisClient {
  /** Whether it is connected. */
  readonly isReady: boolean;
  /** Sends one command. */
  sendCommand(args: never, options?: never): Promise<unknown>;
}

/** A command's name and arguments. */
export type Command = (string | Uint8Array)[];

// A timeout or an abort would drop single commands, such as a MULTI's EXEC.
const COMMAND_OPTIONS = {
  typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer },
  timeout: undefined,
  abortSignal: undefined,
};

/** Runs the commands as one transaction. Strings in their replies are bytes. */
export async function transact(
  client: RedisClient,
  commands: Command[],
): Promise<unknown[]> {
  // The client would queue the command until Redis is back.
  if (!client.isReady) throw new Error("The Redis client is not connected");
  // A `chainId` stops the client from sending the rest, without MULTI, after a reconnect.
  const options = { ...COMMAND_OPTIONS, chainId: Symbol() };
  const send = (command: Command): Promise<unknown> =>
    client.sendCommand(command.map(asArgument) as never, options as never);
  if (commands.length === 1) return [await send(commands[0])];

  const sent = [["MULTI"], ...commands, ["EXEC"]].map(send);
  const outcomes = await Promise.allSettled(sent);
  const failure = outcomes.find((outcome) => outcome.status === "rejected");
  if (failure) {
    // A client whose queue is full may have refused the EXEC alone.
    if (outcomes.at(-1)!.status === "rejected") await discard(client);
    throw failure.reason;
  }
  const replies = await sent.at(-1);
  if (!Array.isArray(replies) || replies.length !== commands.length) {
    throw new UnexpectedReply("EXEC", replies);
  }
  for (const reply of replies) if (reply instanceof Error) throw reply;
  return replies;
}

/** Leaves a transaction, if one was left open. */
export async function discard(client: RedisClient): Promise<void> {
  await transact(client, [["DISCARD"]]).catch(ignore);
}

/** A client that the store opened itself. It is never reconnected, only replaced. */
export class OwnClient {
  #client: RedisClient & { isOpen: boolean; destroy(): void };
  #ready: Promise<unknown>;
  #users = 0;
  #retired = false;

  /** Starts to connect. */
  constructor(url: string) {
    // The client's own timeout would take a busy event loop for a silent Redis.
    const socket = { reconnectStrategy: false, connectTimeout: 0 } as const;
    const client = createClient({ url, socket, RESP: 2 });
    // The event can be ignored, because a failure also rejects the commands that it affects.
    client.on("error", ignore);
    this.#client = client;
    this.#ready = client.connect();
  }

  /** Whether it is connected, or still trying. */
  get isOpen(): boolean {
    return this.#client.isOpen;
  }

  /** Whether new commands may use it. */
  get isUsable(): boolean {
    return this.isOpen && !this.#retired;
  }

  /** Like {@linkcode transact}, once connected. */
  async transact(commands: Command[]): Promise<unknown[]> {
    this.#users++;
    try {
      await this.#ready;
      return await transact(this.#client, commands);
    } finally {
      if (--this.#users === 0 && this.#retired) this.destroy();
    }
  }

  /** Closes once the commands under way have their replies. */
  retire(): void {
    this.#retired = true;
    if (this.#users === 0) this.destroy();
  }

  /** Closes now, and fails the commands under way. */
  destroy(): void {
    if (this.isOpen) this.#client.destroy();
  }
}

function asArgument(arg: Command[number]): string | Buffer {
  if (typeof arg === "string") return arg;
  return Buffer.from(arg.buffer, arg.byteOffset, arg.length);
}
