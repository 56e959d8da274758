import type {
  SplitAdmission,
  SplitCaller,
  SplitCommitment,
  SplitHolding,
  SplitOutcome,
  SplitPacket,
  SplitReading,
  SplitReceipt,
  SplitRefusal,
  SplitStore,
  SplitUsage,
  SplitWholeRequest,
} from "../contract.ts";
import { LARGE_LIMITS, transferEnded } from "../conventions.ts";
import { OBJECT_BYTES } from "../objects/object_writer.ts";
import { ReadJoiner } from "../objects/read_joiner.ts";
import { readAnswer } from "./answer.ts";
import { folderOf, tidyFolder } from "./folders.ts";
import { BucketIntake } from "./intake.ts";
import { type Draft, Logs } from "./logs.ts";
import { type BucketStoreOptions, resolveOptions } from "./options.ts";
import { holdingOf, takeOver } from "./receiving.ts";
import { BucketRun } from "./run.ts";
import { release, whyGone } from "./state.ts";
import { measureUsage, sweep } from "./survey.ts";

/**
 * Keeps transfers in a bucket and nowhere else, for instances that share nothing
 * else and may vanish after any reply. It keeps no totals, so a wrapper refuses
 * the options that limit them.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { withSplitRequests } from "@piecewise/http";
 * import { BucketStore, FileBodies } from "@piecewise/http/bucket";
 *
 * const dir = await Deno.makeTempDir();
 * const callNewInstance = async (query: string, body: string) => {
 *   const store = new BucketStore({ bodies: new FileBodies({ dir }) });
 *   const echo = withSplitRequests(({ body }) => new Response(body), { store });
 *   const url = `http://127.0.0.1/?${query}`;
 *   return (await echo(new Request(url, { method: "POST", body }))).json();
 * };
 *
 * const { id } = await callNewInstance("maxPackets=2", "Hel");
 * const { packet } = await callNewInstance(`requestId=${id}&packet=1`, "lo");
 * assertEquals(packet, "Hello");
 * await Deno.remove(dir, { recursive: true });
 * ```
 */
export class BucketStore implements SplitStore {
  /** 64 GiB a transfer, a day idle, and a week of life. */
  readonly defaultLimits: SplitStore["defaultLimits"] = LARGE_LIMITS;
  /** See {@linkcode SplitStore.keepsTotals}. */
  readonly keepsTotals = false;
  /** See {@linkcode SplitStore.longestPollMs}. */
  readonly longestPollMs = 3000;
  #logs: Logs;
  #answers: ReadJoiner;
  /** The intakes and runs of the calls that this instance is replying to. */
  #intakes = new Map<string, BucketIntake>();
  #runs = new Map<string, BucketRun>();

  /** Throws an error that names a bad option. It does not call the bucket. */
  constructor(options: BucketStoreOptions) {
    const logs = this.#logs = new Logs(resolveOptions(options));
    this.#answers = new ReadJoiner(
      (caller, id, indexes) => readAnswer(logs, caller, id, indexes),
      OBJECT_BYTES,
    );
  }

  /**
   * Deletes the objects of transfers that have ended or expired, and gives their
   * number. Call it from one cron job.
   */
  sweep(): Promise<number> {
    return sweep(this.#logs);
  }

  /** See {@linkcode SplitStore.usage}. It lists every object, so it is slow. */
  usage(): Promise<SplitUsage> {
    return measureUsage(this.#logs);
  }

  /** See {@linkcode SplitStore.admit}. */
  async admit(
    caller: SplitCaller,
    name: string,
    packet: SplitPacket,
  ): Promise<SplitAdmission> {
    const intake = new BucketIntake(this.#logs, caller, name);
    const admission = await intake.admit(packet);
    if (admission === "admitted") this.#intakes.set(name, intake);
    return admission;
  }

  /** See {@linkcode SplitStore.reserve}. */
  async reserve(
    _caller: SplitCaller,
    intake: string,
    bytes: number,
  ): Promise<"reserved" | SplitRefusal> {
    return await this.#intakes.get(intake)?.reserve(bytes) ?? "unknownRequest";
  }

  /** See {@linkcode SplitStore.spill}. */
  async spill(
    _caller: SplitCaller,
    intake: string,
    chunk: Uint8Array,
  ): Promise<void> {
    await this.#intakes.get(intake)?.spill(chunk);
  }

  /** See {@linkcode SplitStore.commit}. */
  async commit(
    _caller: SplitCaller,
    intake: string,
    body: Uint8Array,
    tag?: string,
  ): Promise<SplitCommitment> {
    const outcome = await this.#intakes.get(intake)?.commit(body, tag);
    return this.#endIntake(intake, outcome ?? "unknownRequest");
  }

  /** See {@linkcode SplitStore.seal}. */
  async seal(
    caller: SplitCaller,
    name: string,
    request: { requestId: number; count: number },
  ): Promise<SplitCommitment> {
    const intake = new BucketIntake(this.#logs, caller, name);
    this.#intakes.set(name, intake);
    return this.#endIntake(name, await intake.seal(request));
  }

  /** See {@linkcode SplitStore.abandon}. */
  async abandon(_caller: SplitCaller, name: string): Promise<void> {
    const intake = this.#intakes.get(name);
    this.#intakes.delete(name);
    await intake?.abandon();
  }

  /** See {@linkcode SplitStore.inspect}. */
  inspect(
    caller: SplitCaller,
    range?: { start: number; end: number },
  ): Promise<SplitHolding | SplitRefusal> {
    return this.#updateKey(
      caller,
      (draft) => holdingOf(this.#logs, draft, range),
    );
  }

  /** See {@linkcode SplitStore.takeOver}. */
  takeOver(
    caller: SplitCaller,
    { trim }: { trim: boolean },
  ): Promise<SplitHolding | SplitRefusal> {
    return this.#updateKey(
      caller,
      (draft) => takeOver(this.#logs, draft, trim),
    );
  }

  /** See {@linkcode SplitStore.take}. */
  async take(
    _caller: SplitCaller,
    transfer: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    return await this.#runs.get(transfer)?.take(index);
  }

  /** See {@linkcode SplitStore.takeAll}. */
  takeAll(
    _caller: SplitCaller,
    request: SplitWholeRequest,
  ): AsyncIterable<Uint8Array> {
    return this.#bytesOf(request, false);
  }

  /** See {@linkcode SplitStore.readAll}. */
  readAll(
    _caller: SplitCaller,
    request: SplitWholeRequest,
  ): AsyncIterable<Uint8Array> {
    return this.#bytesOf(request, true);
  }

  /** See {@linkcode SplitStore.renew}. */
  async renew(_caller: SplitCaller, transfer: string): Promise<boolean> {
    return await this.#runs.get(transfer)?.renew() ?? false;
  }

  /** See {@linkcode SplitStore.append}. */
  async append(
    _caller: SplitCaller,
    transfer: string,
    packets: Uint8Array[],
  ): Promise<"appended" | SplitRefusal> {
    return await this.#runs.get(transfer)?.append(packets) ?? "unknownRequest";
  }

  /** See {@linkcode SplitStore.finish}. */
  async finish(
    _caller: SplitCaller,
    transfer: string,
    outcome: SplitOutcome,
  ): Promise<number | SplitRefusal> {
    // If this step fails, the server calls it again to store the failure.
    const run = this.#runs.get(transfer) ?? new BucketRun(this.#logs, transfer);
    this.#runs.delete(transfer);
    return await run.finish(outcome);
  }

  /** See {@linkcode SplitStore.reopen}. */
  async reopen(
    _caller: SplitCaller,
    transfer: string,
  ): Promise<number | SplitRefusal> {
    const run = this.#runs.get(transfer);
    this.#runs.delete(transfer);
    return await run?.reopen() ?? "unknownRequest";
  }

  /** See {@linkcode SplitStore.read}. */
  async read(
    caller: SplitCaller,
    index: number,
    responseId?: number,
  ): Promise<SplitReading> {
    const id = responseId ?? await this.#updateKey(
      caller,
      ({ state }) =>
        state.transfer?.run
          ? "running" as const
          : state.transfer?.answer?.id ?? whyGone(state),
    );
    return typeof id === "string" ? id : this.#answers.read(caller, index, id);
  }

  /** See {@linkcode SplitStore.release}. */
  async release(caller: SplitCaller): Promise<void> {
    if (caller.key === undefined) return;
    const folder = await this.#updateKey(caller, ({ home, state, now }) => {
      const folder = state.transfer && folderOf(home, state.transfer);
      release(state, caller, now);
      return folder;
    });
    if (folder) await tidyFolder(this.#logs.bodies, folder);
  }

  /** See {@linkcode SplitStore.leaveReceipt}. No answer is dropped for room, so only `lifeMs` matters. */
  async leaveReceipt(
    caller: SplitCaller,
    { lifeMs = Infinity }: SplitReceipt,
  ): Promise<void> {
    if (lifeMs === Infinity) return;
    await this.#updateKey(caller, ({ state, now }) => {
      const answer = state.transfer?.answer;
      if (answer) {
        answer.endsBy = Math.min(answer.endsBy ?? Infinity, now + lifeMs);
      }
    });
  }

  /** See {@linkcode SplitStore.receipt}. No answer is dropped for room, so there is never one. */
  receipt(_caller: SplitCaller): Promise<string | undefined> {
    return Promise.resolve(undefined);
  }

  async #updateKey<T>(
    caller: SplitCaller,
    step: (draft: Draft) => T | Promise<T>,
  ): Promise<T> {
    return this.#logs.update(await this.#logs.homeOf(caller), step);
  }

  #endIntake(name: string, outcome: SplitCommitment): SplitCommitment {
    this.#intakes.delete(name);
    if (typeof outcome === "object") {
      const { transfer } = outcome;
      this.#runs.set(transfer, new BucketRun(this.#logs, transfer));
    }
    return outcome;
  }

  async *#bytesOf(
    { transfer, count }: SplitWholeRequest,
    keep: boolean,
  ): AsyncGenerator<Uint8Array> {
    const run = this.#runs.get(transfer);
    if (!run) throw transferEnded();
    yield* run.readAll(count, keep);
  }
}
