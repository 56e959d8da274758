// Runs one step of the Lua script.
import { createHash } from "node:crypto";
import type { SplitCaller, SplitStore } from "../store/contract.ts";
import { scopeOf } from "../store/rules.ts";
import type { Command, Connection } from "./connection.ts";
import { RECORDS_SCRIPT } from "./records_script.ts";
import { STEPS_SCRIPT } from "./steps_script.ts";

/** A step's name and arguments. The script sees all but `text` as JSON. */
interface Step {
  step: keyof SplitStore;
  caller?: SplitCaller;
  text?: string;
  [field: string]: unknown;
}

const SCRIPT = RECORDS_SCRIPT + STEPS_SCRIPT;
const SCRIPT_HASH = createHash("sha1").update(SCRIPT).digest("hex");
const decoder = new TextDecoder();

/** Hashes keep secrets out of Redis, and give every name the same length. */
function hash(text: string): string {
  return createHash("sha256").update(text).digest("base64url");
}

/** The script, on one connection and under one prefix. */
export class Script {
  #connection: Connection;
  #base: string;
  #leaseMs: number;

  /** `base` starts every key. */
  constructor(connection: Connection, base: string, leaseMs: number) {
    this.#connection = connection;
    this.#base = base;
    this.#leaseMs = leaseMs;
  }

  /** The key of a request's packets. */
  requestKey(transfer: string): string {
    return `${this.#base}request:${transfer}`;
  }

  /** The key of an answer's packets while they are written. */
  draftKey(transfer: string): string {
    return `${this.#base}answer:${transfer}`;
  }

  /** The key of a finished answer's packets. */
  answerKey(caller: SplitCaller, id: number): string {
    return this.draftKey(`${hash(scopeOf(caller))}:${id}`);
  }

  /** Gives the step's reply, with its strings as text. */
  async run<Reply>(step: Step): Promise<Reply> {
    const [reply] = await this.#runCached([], step);
    return asText(reply) as Reply;
  }

  /** Like `run`, in one transaction with a `write`, whose key the step must expire. */
  async runAfterWrite<Reply>(write: Command, step: Step): Promise<Reply> {
    // Not by hash: a miss would leave the key without an expiry.
    const script = ["EVAL", SCRIPT, ...this.#argumentsOf(step)];
    return asText((await this.#connection.send(write, script))[1]) as Reply;
  }

  /** Like `run`, in one transaction with a `read`, whose bytes it also gives. */
  async runAfterRead<Reply>(
    read: Command,
    step: Step,
  ): Promise<[Reply, Uint8Array | null]> {
    const [bytes, reply] = await this.#runCached([read], step);
    return [asText(reply) as Reply, bytes as Uint8Array | null];
  }

  async #runCached(before: Command[], step: Step): Promise<unknown[]> {
    const args = this.#argumentsOf(step);
    const send = (...command: string[]): Promise<unknown[]> =>
      this.#connection.send(...before, [...command, ...args]);
    try {
      return await send("EVALSHA", SCRIPT_HASH);
    } catch (error) {
      if (!String(error).includes("NOSCRIPT")) throw error;
      return await send("EVAL", SCRIPT);
    }
  }

  #argumentsOf({ caller, text = "", ...fields }: Step): string[] {
    const call = caller && {
      scope: hash(scopeOf(caller)),
      owner: caller.owner === undefined ? undefined : hash(caller.owner),
      keyed: caller.key !== undefined,
      keepsAnswer: caller.keepsAnswer,
      limits: caller.limits,
      leaseMs: this.#leaseMs,
    };
    return ["1", this.#base, JSON.stringify({ ...call, ...fields }), text];
  }
}

function asText(reply: unknown): unknown {
  if (Array.isArray(reply)) return reply.map(asText);
  return reply instanceof Uint8Array ? decoder.decode(reply) : reply;
}
