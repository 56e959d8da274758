// Plays the same random steps on several stores, and compares each result.
import { assertEquals } from "@std/assert";
import fc from "fast-check";
import { CALLERS, Player } from "./store_player.js";
import { StoreTable } from "./store_table.js";

const HOUR_MS = 3_600_000;
const NO_TOTALS = {
  maxTransfers: 1000,
  maxStoredBytes: 1e8,
  maxOwnerTransfers: 1000,
  maxOwnerBytes: 1e8,
  ids: "random",
};
const ROOMY = {
  ...NO_TOTALS,
  maxRequestBytes: 1e6,
  idleTimeoutMs: HOUR_MS,
  maxLifetimeMs: 5 * HOUR_MS,
};
/** The limits of the wrappers that share a store. No time runs out during a game. */
const LIMITS = [
  { name: "roomy" },
  { name: "few", maxTransfers: 2, maxOwnerTransfers: 1, ids: "sequential" },
  { name: "small", maxStoredBytes: 7000, maxOwnerBytes: 3000 },
  { name: "tiny", maxStoredBytes: 4000, maxOwnerBytes: 2500 },
  { name: "short", maxRequestBytes: 1000, idleTimeoutMs: 9 * HOUR_MS },
].map((limits) => ({ ...ROOMY, ...limits }));

const TOTALS = Object.keys(NO_TOTALS).filter((name) => name !== "ids");
/** What a run must reach. Only a server's death gives "interrupted", so it is not here. */
const RESULTS = {
  admit: ["admitted", "whole", "unknownRequest", "badIndex", "countConflict"],
  reserve: ["reserved", "unknownRequest", "maxRequestBytes"],
  spill: ["undefined"],
  commit: ["id", "transfer", "whole", "unknownRequest"],
  abandon: ["undefined"],
  seal: ["id", "transfer", "whole", "unknownRequest", "countConflict"],
  take: ["packet", "undefined"],
  takeAll: ["packet", "thrown"],
  readAll: ["packet", "thrown"],
  reopen: ["id", "unknownRequest"],
  renew: ["true", "false"],
  append: ["appended", "unknownRequest"],
  finish: ["id", "unknownRequest"],
  read: ["packet", "running", "badIndex", "unknownRequest", "unknownResponse"],
  release: ["undefined"],
  leaveReceipt: ["undefined"],
  receipt: ["undefined"],
  inspect: ["receiving", "running", "answered", "unknownRequest"],
  takeOver: ["receiving", "running", "answered", "unknownRequest"],
};
const RESULTS_OF_TOTALS = {
  admit: [...TOTALS, "dropped another"],
  reserve: ["maxStoredBytes", "maxOwnerBytes", "dropped another"],
  append: ["maxStoredBytes", "maxOwnerBytes", "dropped another"],
  receipt: ["receipt"],
};

const WEIGHTS = {
  exchange: 6,
  sendFirst: 5,
  sendLater: 4,
  overtake: 2,
  shutOut: 1,
  stream: 2,
  open: 2,
  follow: 3,
  grow: 2,
  commit: 3,
  abandon: 1,
  seal: 3,
  take: 3,
  readAll: 1,
  reopen: 2,
  rerun: 2,
  renew: 1,
  append: 2,
  finish: 2,
  read: 3,
  readByKey: 2,
  leaveReceipt: 1,
  release: 3,
  inspect: 2,
  takeOver: 3,
  restart: 2,
};
const rarely = fc.constantFrom(false, false, false, false, true);
const moves = fc.record({
  name: fc.constantFrom(
    ...Object.entries(WEIGHTS).flatMap(([name, n]) => Array(n).fill(name)),
  ),
  who: fc.nat(CALLERS.length - 1),
  wrapper: fc.nat(1),
  choice: fc.nat(2),
  index: fc.constantFrom(0, 0, 1, 1, 2, 3),
  count: fc.constantFrom(1, 2, 3, Infinity, Infinity),
  size: fc.constantFrom(1, 0, 300, 700, 1500),
  declares: fc.constantFrom("nothing", "packet", "request"),
  flag: fc.boolean(),
  odd: rarely,
  stranger: rarely,
});
const games = fc.noBias(fc.record({
  wrappers: fc.array(fc.constantFrom(...LIMITS), {
    minLength: 1,
    maxLength: 2,
  }),
  moves: fc.array(moves, { maxLength: 60, size: "max" }),
}));

const plainMove = {
  who: 0,
  wrapper: 0,
  choice: 0,
  index: 0,
  count: 1,
  size: 700,
};
const withoutKey = CALLERS.findIndex(({ key }) => !key);
/** Games that chance finds once in hundreds, and on which stores can easily differ. */
const RARE_GAMES = [
  // A request that a take-over has left empty outlasts a restart.
  [["shutOut"], ["restart"]],
  // A seal without a key finds the packets from before a restart.
  [["sendFirst", { who: withoutKey, count: Infinity }], ["restart"], ["seal"], [
    "take",
  ]],
  // A released run is not told of the next run of its key.
  [["sendFirst"], ["release"], ["takeOver"], ["sendFirst"], ["finish", {
    choice: 1,
  }]],
  // An upload of an ended transfer does not end the next one of its key.
  [["open"], ["release"], ["takeOver"], ["shutOut"], ["abandon"]],
  // A late copy of a packet does not add to a request that has been answered.
  [["overtake"], ["finish"], ["commit"]],
  // A reader is told that the handler still runs.
  [["sendFirst"], ["readByKey"]],
  // A released run cannot be reopened.
  [["sendFirst"], ["release"], ["readAll"], ["reopen"]],
  // A reopened request outlasts a restart.
  [["sendFirst"], ["reopen"], ["restart"], ["seal"], ["readAll"]],
  // A copy of a packet that was on its way during a run starts the next.
  [["overtake"], ["reopen"], ["commit"], ["readAll"]],
].map((moves) => ({
  wrappers: LIMITS.filter(({ name }) => name === "short"),
  moves: moves.map(([name, fields]) => ({ ...plainMove, name, ...fields })),
}));

/**
 * Fails, with the fewest steps that it can find, if `stores` ever disagree or
 * some kind of result never occurs. Each value of `stores` opens an empty store
 * and gives `{ store, restart?, close? }`. With `totals: false`, `usage()` is
 * not compared, ids are random, and no limit on all transfers or on an owner's is reached.
 */
export async function compareStores(stores, { seed, numRuns, totals = true }) {
  const reached = new Set();
  const play = async ({ wrappers, moves }) => {
    await using table = new StoreTable(stores, { totals, reached });
    const limits = wrappers.map((own) => ({ ...own, ...!totals && NO_TOTALS }));
    const player = new Player(table, limits);
    for (const move of moves) await player[move.name](move);
    await player.collectReceipts();
  };
  const { failed, errorInstance } = await fc.check(
    fc.asyncProperty(games, play),
    {
      seed,
      numRuns: numRuns + RARE_GAMES.length,
      examples: RARE_GAMES.map((game) => [game]),
    },
  );
  if (failed) throw errorInstance;
  const missed = [RESULTS, totals ? RESULTS_OF_TOTALS : {}]
    .flatMap(Object.entries)
    .flatMap(([step, kinds]) => kinds.map((kind) => `${step}: ${kind}`))
    .filter((result) => !reached.has(result));
  assertEquals(missed, [], "some results never occurred");
}
