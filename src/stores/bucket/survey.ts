// The two jobs that walk the whole bucket: counting what it holds, and sweeping it.
import type { SplitUsage } from "../contract.ts";
import { PACKET_COST, TRANSFER_COST } from "../conventions.ts";
import { deleteAll, DELETES_AT_ONCE, folderOf } from "./folders.ts";
import type { Logs } from "./logs.ts";
import { totalsOf } from "./packet_table.ts";
import { expire, type State } from "./state.ts";

/** Counts the live transfers and their bytes. */
export async function measureUsage(logs: Logs): Promise<SplitUsage> {
  const usage = { transfers: 0, bytes: 0 };
  let lastHome: string | undefined;
  for await (const { name } of logs.bodies.list(logs.root)) {
    const home = homeOfObject(logs, name);
    if (!home || home === lastHome) continue;
    lastHome = home;
    const transfer = await logs.update(home, ({ state }) => state.transfer);
    if (!transfer) continue;
    const parts = [
      transfer.answer ?? totalsOf(transfer.pages),
      ...transfer.arrivals.map(([, , bytes]) => ({ count: 1, bytes })),
    ];
    usage.transfers++;
    usage.bytes += TRANSFER_COST + transfer.head.length;
    for (const { count, bytes } of parts) {
      usage.bytes += bytes + count * PACKET_COST;
    }
  }
  return usage;
}

/** What a sweep may delete in one home. */
interface Verdict {
  home: string;
  isNeeded(name: string): boolean;
  /** The newest entry of a log that is to go. It goes last, or an older one would come into force. */
  lastToGo?: string;
}

/** Deletes what no transfer needs, and gives the number of objects. */
export async function sweep(logs: Logs): Promise<number> {
  const { bodies, probe, root } = logs;
  await probe.check();
  // Judging as of a while ago spares whatever a call that is under way has just written or read.
  const time = probe.now() - logs.leaseMs;
  const doomed: string[] = [];
  const errors: unknown[] = [];
  let deleted = 0;
  let verdict: Verdict | undefined;
  const flush = async (last?: string): Promise<void> => {
    deleted += doomed.length + (last ? 1 : 0);
    await deleteAll(bodies, doomed.splice(0));
    if (last) await bodies.delete(last);
  };
  for await (const { name, storedAt } of bodies.list(root)) {
    const home = homeOfObject(logs, name);
    if (home !== verdict?.home) {
      await flush(verdict?.lastToGo);
      verdict = home === undefined ? undefined : await judge(logs, home, time)
        .catch((error) => {
          errors.push(error);
          return { home, isNeeded: () => true };
        });
    }
    const isNeeded = verdict?.isNeeded(name) ??
      !name.startsWith(`${root}probe/`);
    // The entries of a log are judged together, since none may outlast the newest.
    const isOld = storedAt <= time || name.startsWith(`${home}log/`);
    if (isNeeded || !isOld) continue;
    if (doomed.push(name) === DELETES_AT_ONCE) await flush();
  }
  await flush(verdict?.lastToGo);
  if (errors.length === 0) return deleted;
  throw new AggregateError(
    errors,
    `The sweep left out ${errors.length} transfers that it could not read: ${
      errors[0]
    }`,
  );
}

async function judge(logs: Logs, home: string, time: number): Promise<Verdict> {
  // This step writes down the interruption of a silent run, before the run's packets go.
  await logs.update(home, () => {});
  const newest = await logs.newest(home);
  const state: State = { ...newest?.state };
  expire(state, time);
  const { transfer, marker } = state;
  const folder = transfer &&
    folderOf(home, transfer) + (transfer.answer ? "answer/" : "");
  const lastToGo = newest && !transfer && !marker && newest.writtenAt <= time
    ? newest.name
    : undefined;
  return {
    home,
    lastToGo,
    isNeeded: (name) =>
      name.startsWith(`${home}log/`)
        ? !lastToGo || name <= lastToGo
        : folder !== undefined && name.startsWith(folder),
  };
}

function homeOfObject({ root }: Logs, name: string): string | undefined {
  const [hash] = /^[0-9a-f]{32}\//.exec(name.slice(root.length)) ?? [];
  return hash && root + hash;
}
