// Counts what a store holds, and decides who gets room when it is short.
// docs/full-store.md explains the rules, and redis/lua/room.ts has them in Lua.
import type { SplitCaller } from "../contract.ts";
import { MOST_QUIET, QUIET_MS } from "../conventions.ts";
import type { Transfer, Wait } from "./transfer.ts";

type ByteLimit = Wait["limit"];
type Limit = ByteLimit | "maxOwnerTransfers" | "maxTransfers";

/** What a step needs room for. */
export interface Demand {
  bytes: number;
  transfers?: number;
  /** The transfer that needs the room, if it is open already. */
  asker?: Transfer;
  /** What is counted already for the packet that is arriving. */
  arrived?: number;
  /** How many bytes the request has yet to send, as far as is known. */
  rest?: number;
  /** What is counted for the copy that the arriving packet will replace. */
  replaced?: number;
}

/**
 * A full store may drop a `spare` transfer at once, and a `yielding` one after
 * `QUIET_MS` without use. A `waiting` one was refused room. A `kept` one is a
 * finished upload whose answer did not fit in its receipt.
 */
export const LISTS = ["spare", "yielding", "waiting", "kept"] as const;
type List = typeof LISTS[number];

/** The counts and lists of one owner, or of all. Each list has its oldest member first. */
type Account =
  & Record<"transfers" | "bytes", number>
  & Record<List, Set<Transfer>>;

function emptyAccount(): Account {
  const [spare, yielding, waiting, kept] = LISTS.map(() => new Set<Transfer>());
  return { transfers: 0, bytes: 0, spare, yielding, waiting, kept };
}

/** Counts what is held, in total and by each owner. */
export class Ledger {
  /** The sum over all owners. */
  readonly total: Account = emptyAccount();
  #owners = new Map<string | undefined, Account>();
  #drop: (transfer: Transfer) => void;

  /** `drop` must end a transfer, unlist it, and give back what it held. */
  constructor(drop: (transfer: Transfer) => void) {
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
  list(list: List, transfer: Transfer, isListed: boolean): void {
    const own = this.#owners.get(transfer.caller.owner);
    for (const account of [this.total, own]) {
      account?.[list].delete(transfer);
      if (isListed) account?.[list].add(transfer);
    }
  }

  /** Notes what a request waits for, or that it waits no longer. */
  setWait(transfer: Transfer, wait: Wait | undefined): void {
    transfer.wait = wait;
    this.list("waiting", transfer, wait !== undefined);
  }

  /** Drops transfers until `demand` fits, or gives the limit that refuses it. */
  makeRoom(caller: SplitCaller, demand: Demand): Limit | undefined {
    const own = caller.owner === undefined
      ? undefined
      : this.#owners.get(caller.owner) ?? emptyAccount();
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

  /**
   * Grants bytes only if the rest of the request fits too, so that the last
   * request to get any can finish.
   */
  #fitBytes(
    account: Account,
    limit: ByteLimit,
    { limits }: SplitCaller,
    { bytes, asker, arrived = 0, rest = 0, replaced = 0 }: Demand,
  ): boolean {
    const held = asker?.charged ?? 0;
    // A request that has no room for two copies of a packet even when alone may
    // pass the limit by one copy. It holds over half, so no other can do the same.
    const isCramped = held + replaced > limits[limit];
    const size = limits[limit] + (isCramped ? replaced : 0);
    const roomIfAlone = size - held - arrived;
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
   * Says whether the account could shrink to `goal`. Spare transfers are dropped
   * down to `goal`, but quiet ones only down to `most`, which is needed now.
   */
  #shrink(
    account: Account,
    measure: "transfers" | "bytes",
    most: number,
    goal: number,
    asker?: Transfer,
  ): boolean {
    for (const spare of account.spare) {
      if (account[measure] <= goal) break;
      this.#drop(spare);
    }
    let excess = account[measure] - goal;
    if (excess <= 0) return true;
    const quiet: Transfer[] = [];
    for (const other of account.yielding) {
      if (excess <= 0 || !isQuiet(other)) break;
      if (other === asker) continue;
      excess -= measure === "bytes" ? other.charged : 1;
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
  #endDeadlock(account: Account, asker: Transfer, size: number): boolean {
    const { limit, bytes } = asker.wait!;
    const others = [...account.waiting].filter((other) =>
      other !== asker && !isQuiet(other)
    );
    let room = others.reduce(
      (left, { charged }) => left - charged,
      size - asker.charged,
    );
    const canGoOn = ({ wait }: Transfer): boolean =>
      wait!.limit === limit && wait!.bytes <= room;
    if (canGoOn(asker) || others.some(canGoOn)) return false;
    others.sort((a, b) => a.charged - b.charged || (a.name < b.name ? -1 : 1));
    const doomed: Transfer[] = [];
    for (const other of others) {
      if (bytes <= room || other.charged > asker.charged) break;
      room += other.charged;
      doomed.push(other);
    }
    if (bytes > room) return false;
    for (const other of doomed) this.#drop(other);
    return true;
  }
}

/**
 * Counts the kept answers that cannot be dropped yet. The limit on transfers
 * exempts them, or they would block new ones.
 */
function countKept({ kept }: Account): number {
  for (const oldest of kept) {
    if (!isQuiet(oldest)) break;
    kept.delete(oldest);
  }
  return kept.size;
}

function isQuiet({ activeAt }: Transfer): boolean {
  return activeAt <= Date.now() - QUIET_MS;
}
