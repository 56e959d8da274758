// Assembles the Lua script, and runs its steps.
import { createHash } from "node:crypto";
import { ignore } from "../../internal/errors.ts";
import type { SplitCaller } from "../contract.ts";
import { scopeOf } from "../conventions.ts";
import type { Connection, Transaction } from "./connection.ts";
import { Leases } from "./leases.ts";
import type { Command } from "./client.ts";
import { OBJECTS_SCRIPT } from "./lua/objects.ts";
import { RECORDS_SCRIPT } from "./lua/records.ts";
import {
  parsePackets,
  parseReply,
  type StepName,
  type StepReply,
} from "./replies.ts";
import { RESUME_SCRIPT } from "./lua/resume.ts";
import { ROOM_SCRIPT } from "./lua/room.ts";
import { STEPS_SCRIPT } from "./lua/steps.ts";

/** A step's arguments. The script gets `text` as it is, and the rest as JSON. */
interface StepArgs {
  caller?: SplitCaller;
  text?: string;
  [field: string]: unknown;
}

const SCRIPT =
  `${RECORDS_SCRIPT}${ROOM_SCRIPT}${STEPS_SCRIPT}${RESUME_SCRIPT}${OBJECTS_SCRIPT}
sweep(8)
local result = steps[args.step]()
expireShared()
return result
`;
const SCRIPT_HASH = createHash("sha1").update(SCRIPT).digest("hex");

/** Hashes keep secrets out of Redis, and give every name the same length. */
function hash(text: string): string {
  return createHash("sha256").update(text).digest("base64url");
}

/** Runs steps on one connection and under one prefix. */
export class Script {
  /** The leases of this server's runs. Each step first renews them if timers are late. */
  readonly leases: Leases;
  #connection: Connection;
  #base: string;
  #leaseMs: number;

  /** `base` starts every key. */
  constructor(connection: Connection, base: string, leaseMs: number) {
    this.#connection = connection;
    this.#base = base;
    this.#leaseMs = leaseMs;
    this.leases = new Leases(
      leaseMs,
      (run) => this.run("renew", run).catch(ignore),
    );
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
  run<Name extends StepName>(
    step: Name,
    args: StepArgs,
  ): Promise<StepReply<Name>> {
    return this.#runCached({ step, ...args }, {
      commands: [],
      bytes: 0,
      parse: ([reply]) => parseReply(step, reply),
    });
  }

  /** Like `run`, in one transaction with a `write`, whose key the step must expire. */
  runAfterWrite<Name extends StepName>(
    write: Command,
    step: Name,
    args: StepArgs,
  ): Promise<StepReply<Name>> {
    this.leases.catchUp();
    // The script is sent whole, since a miss of its hash would leave the key without an expiry.
    const script = ["EVAL", SCRIPT, ...this.#encode({ step, ...args })];
    return this.#connection.send({
      commands: [write, script],
      bytes: write.reduce((sum, arg) => sum + arg.length, SCRIPT.length),
      parse: ([, reply]) => parseReply(step, reply),
    });
  }

  /** Like `run`, and also gives the packets in `fields`, of about `bytes` in all. */
  runAfterRead<Name extends StepName>(
    key: string,
    fields: string[],
    bytes: number,
    step: Name,
    args: StepArgs,
  ): Promise<[StepReply<Name>, (Uint8Array | null)[]]> {
    return this.#runCached({ step, ...args }, {
      commands: [["HMGET", key, ...fields]],
      bytes,
      parse: ([packets, reply]) => [
        parseReply(step, reply),
        parsePackets(packets, fields.length),
      ],
    });
  }

  /** Gives a packet of about `bytes`, and removes it unless told to `keep` it. */
  fetchPacket(
    key: string,
    field: string,
    bytes: number,
    keep: boolean,
  ): Promise<Uint8Array | null> {
    const read = ["HMGET", key, field];
    return this.#connection.send({
      commands: keep ? [read] : [read, ["HDEL", key, field]],
      bytes,
      parse: ([packets]) => parsePackets(packets, 1)[0],
    });
  }

  /** Runs a step after the commands of `before`. Sends the script only if Redis lacks it. */
  async #runCached<Result>(
    args: StepArgs,
    before: Transaction<Result>,
  ): Promise<Result> {
    this.leases.catchUp();
    const encoded = this.#encode(args);
    const send = (...command: string[]): Promise<Result> =>
      this.#connection.send({
        ...before,
        commands: [...before.commands, [...command, ...encoded]],
      });
    try {
      return await send("EVALSHA", SCRIPT_HASH);
    } catch (error) {
      if (!String(error).includes("NOSCRIPT")) throw error;
      return await send("EVAL", SCRIPT);
    }
  }

  #encode({ caller, text = "", ...fields }: StepArgs): string[] {
    const common = caller && {
      scope: hash(scopeOf(caller)),
      owner: caller.owner === undefined ? undefined : hash(caller.owner),
      keyed: caller.key !== undefined,
      keepsAnswer: caller.keepsAnswer,
      leavesReceipt: caller.leavesReceipt,
      mayReopen: caller.mayReopen,
      limits: caller.limits,
      leaseMs: this.#leaseMs,
    };
    return ["1", this.#base, JSON.stringify({ ...common, ...fields }), text];
  }
}
