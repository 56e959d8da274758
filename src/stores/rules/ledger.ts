// Counts what a store holds, and decides who gets room when it is short.
// docs/full-store.md explains the rules, and redis/lua/room.ts has them in Lua.
import type { SplitCaller } from "../contract.ts";
import { MOST_QUIET, QUIET_MS } from "../conventions.ts";

type ByteLimit = "maxOwnerBytes" | "maxStoredBytes";
type Limit = ByteLimit | "maxOwnerTransfers" | "maxTransfers";

/** What a request lacked when it was last refused. */
export interface Wait {
  limit: ByteLimit;
  bytes: number;
}

/** What the ledger knows of a transfer. */
export interface Holder {
  name: string;
  caller: SplitCaller;
  /** Bytes counted against the limits. */
  held: number;
  /** When it was last used. */
  activeAt: number;
  /** Set from a refusal until the request stores its next packet. */
  wait?: Wait;
}

/** What a step needs room for. */
export interface Demand<T> {
  bytes: number;
  transfers?: number;
  /** The request that needs it, if that is open already. */
  asker?: T;
  /** What is counted already for the packet that is arriving. */
  arrived?: number;
  /** How many bytes the request has yet to send, as far as is known. */
  rest?: number;
}

/**
 * A `spare` transfer may be dropped at once, and a `yielding` one when it has
 * been quiet for long. A `waiting` one has a `wait`. A `kept` one is a finished
 * upload whose receipt lacks its answer.
 */
export const LISTS = ["spare", "yielding", "waiting", "kept"] as const;
type List = typeof LISTS[number];

/** Each list has its oldest member first. */
type Account<T> = Record<"transfers" | "bytes", number> & Record<List, Set<T>>;

function emptyAccount<T>(): Account<T> {
  const [spare, yielding, waiting, kept] = LISTS.map(() => new Set<T>());
  return { transfers: 0, bytes: 0, spare, yielding, waiting, kept };
}

/** Counts what is held, in total and by each owner. */
export class Ledger<T extends Holder> {
  /** The sum over all owners. */
  readonly total: Account<T> = emptyAccount();
  #owners = new Map<string | undefined, Account<T>>();
  #drop: (transfer: T) => void;

  /** `drop` must end a transfer, unlist it, and give back what it held. */
  constructor(drop: (transfer: T) => void) {
    this.#drop = drop;
  }

  /** Adds to the counts, or subtracts, whatever the limits say. */
  adjust({ owner }: SplitCaller, bytes: number, transfers = 0): void {
    this.total.bytes += bytes;
    this.total.transfers += transfers;
    if (owner === undefined) return;
    const account = this.#owners.get(owner) ?? emptyAccount();
    account.bytes += bytes;
    account.transfers += transfers;
    if (account.bytes === 0) this.#owners.delete(owner);
    else this.#owners.set(owner, account);
  }

  /** Moves `transfer` to the end of a list, or takes it off. */
  list(list: List, transfer: T, isListed: boolean): void {
    const own = this.#owners.get(transfer.caller.owner);
    for (const account of [this.total, own]) {
      account?.[list].delete(transfer);
      if (isListed) account?.[list].add(transfer);
    }
  }

  /** Notes what a request waits for, or that it waits no longer. */
  setWait(transfer: T, wait: Wait | undefined): void {
    transfer.wait = wait;
    this.list("waiting", transfer, wait !== undefined);
  }

  /** Drops what must give way to `demand`, or names the limit that refuses it. */
  makeRoom(caller: SplitCaller, demand: Demand<T>): Limit | undefined {
    const own = caller.owner === undefined
      ? undefined
      : this.#owners.get(caller.owner) ?? emptyAccount<T>();
    const { transfers } = demand;
    for (
      const [account, countLimit, byteLimit] of [
        [own, "maxOwnerTransfers", "maxOwnerBytes"],
        [this.total, "maxTransfers", "maxStoredBytes"],
      ] as const
    ) {
      if (!account) continue;
      // Another wrapper, with a higher limit, may have opened more transfers than this one allows.
      if (transfers) {
        const most = caller.limits[countLimit] + countKept(account) - transfers;
        if (!this.#shrink(account, "transfers", most, most)) return countLimit;
      }
      if (!this.#fitBytes(account, byteLimit, caller, demand)) return byteLimit;
    }
  }

  /** A request gets bytes only while all its rest fits, so the last to get any can finish. */
  #fitBytes(
    account: Account<T>,
    limit: ByteLimit,
    { limits }: SplitCaller,
    { bytes, asker, arrived = 0, rest = 0 }: Demand<T>,
  ): boolean {
    const size = limits[limit];
    const roomIfAlone = size - (asker?.held ?? 0) - arrived;
    const wanted = rest > bytes && rest <= roomIfAlone ? rest : bytes;
    const fits = (): boolean =>
      this.#shrink(account, "bytes", size - bytes, size - wanted, asker);
    if (fits()) return true;
    if (!asker) return false;
    // To drop others would not help a request that can never fit.
    const canFit = wanted <= roomIfAlone;
    this.setWait(
      asker,
      canFit ? { limit, bytes: arrived + wanted } : undefined,
    );
    return canFit && this.#endDeadlock(account, asker, size) && fits();
  }

  /**
   * Says whether the account could shrink to `goal`, and if so shrinks it to
   * `most`. Quiet transfers go only for the room that is needed now.
   */
  #shrink(
    account: Account<T>,
    measure: "transfers" | "bytes",
    most: number,
    goal: number,
    asker?: T,
  ): boolean {
    for (const spare of account.spare) {
      if (account[measure] <= goal) break;
      this.#drop(spare);
    }
    let excess = account[measure] - goal;
    if (excess <= 0) return true;
    const quiet: T[] = [];
    for (const other of account.yielding) {
      if (excess <= 0 || !isQuiet(other)) break;
      if (other === asker) continue;
      excess -= measure === "bytes" ? other.held : 1;
      if (quiet.push(other) === MOST_QUIET) excess = 0;
    }
    if (excess > 0) return false;
    for (const other of quiet) if (account[measure] > most) this.#drop(other);
    return account[measure] <= most;
  }

  /**
   * If no waiting request could go on even after all other transfers had ended,
   * this drops the smallest in favour of `asker`. The largest is never dropped.
   */
  #endDeadlock(account: Account<T>, asker: T, size: number): boolean {
    const { limit, bytes } = asker.wait!;
    const others = [...account.waiting].filter((other) =>
      other !== asker && !isQuiet(other)
    );
    let room = others.reduce(
      (left, { held }) => left - held,
      size - asker.held,
    );
    const canGoOn = ({ wait }: T): boolean =>
      wait!.limit === limit && wait!.bytes <= room;
    if (canGoOn(asker) || others.some(canGoOn)) return false;
    others.sort((a, b) => a.held - b.held || (a.name < b.name ? -1 : 1));
    const doomed: T[] = [];
    for (const other of others) {
      if (bytes <= room || other.held > asker.held) break;
      room += other.held;
      doomed.push(other);
    }
    if (bytes > room) return false;
    for (const other of doomed) this.#drop(other);
    return true;
  }
}

/** Until kept answers are quiet they cannot give way, so they take no place from new transfers. */
function countKept({ kept }: Account<Holder>): number {
  for (const oldest of kept) {
    if (!isQuiet(oldest)) break;
    kept.delete(oldest);
  }
  return kept.size;
}

function isQuiet({ activeAt }: Holder): boolean {
  return activeAt <= Date.now() - QUIET_MS;
}
