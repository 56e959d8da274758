// Draws the server's side of a run: its store, its options and its faults.
// Each run has only some kinds of fault, because with all of them at once few
// transfers would get far enough to meet the rarer ones.

const MINUTE = 60_000;
const LONG_NAME = "x".repeat(70);
/** Three owners at a time, with names that a store might confuse. */
const OWNER_NAMES = [
  ["ann", "bob", "cy"],
  ["", "undefined", "null"],
  ["__proto__", "constructor", "0"],
  ['a","b', "a:b", "a/../b"],
  ["é", "e\u0301", "É"],
  ["\ud800", "\ud801", "\ufffd"],
  ["a", "b", "c"].map((letter) => letter + LONG_NAME),
  ["a", "b", "c"].map((letter) => LONG_NAME + letter),
  ["a", "b", "c"].map((letter) => LONG_NAME + letter + LONG_NAME),
];

/** network.js says what each of these does. */
const NETWORK_FAULTS = [
  "lost call",
  "silent call",
  "late call",
  "repeated call",
  "cut call",
  "slow call",
  "lost reply",
  "silent reply",
  "late reply",
  "cut reply",
  "proxy gives up",
];

/** The calls on which most depends are few, so a run may aim at one kind. */
export const CALL_KINDS = {
  opening: /^(?!.*(requestId|getResponse|resumableUpload))/,
  closing: /maxPackets=end/,
  question: /splitAsk/,
  release: /release=true/,
};

/** What the manual gives as the defaults of each store. */
const SMALL_DEFAULTS = {
  idleTimeoutMs: 5 * MINUTE,
  maxLifetimeMs: 60 * MINUTE,
};
const LARGE_DEFAULTS = {
  idleTimeoutMs: 24 * 60 * MINUTE,
  maxLifetimeMs: 7 * 24 * 60 * MINUTE,
};

/** `store` is "memory", "file", "bucket" or "redis". */
export function drawPlan(random, store) {
  const isRealTime = store === "redis";
  // FileStore treats 64 KiB of waste as none, so only large bodies test its
  // accounts. They also fill the engine's blocks.
  const isLarge = random.chance(store === "file" ? 0.2 : 0.01);
  const typicalBytes = isLarge ? 400_000 : random.pick(200, 3000, 12_000);
  const hasOwners = random.chance(0.4);
  const limits = {
    ...drawTimes(random, isRealTime),
    ...store !== "bucket" && drawRoom(random, typicalBytes, hasOwners),
    ...random.chance(0.1) && { maxRequestBytes: typicalBytes },
    ...random.chance(0.05) && { maxResponseBytes: typicalBytes },
    ...random.chance(0.05) && { maxPackets: 4 },
  };
  const isOnDisk = store === "file" || store === "bucket";
  const { idleTimeoutMs, maxLifetimeMs } = {
    ...isOnDisk ? LARGE_DEFAULTS : SMALL_DEFAULTS,
    ...limits,
  };
  const hasHooks = random.chance(0.5);
  return {
    store,
    isRealTime,
    /** Multiplies the waits of clients, handlers and faults. */
    pace: isRealTime ? 0.1 : 1,
    servers: store === "bucket" || store === "redis" ? random.pick(1, 2) : 1,
    leaseMs: isRealTime ? 1000 : random.pick(4000, 30_000),
    typicalBytes,
    limits,
    idleTimeoutMs,
    maxLifetimeMs,
    /** The bytes that one caller may have stored. */
    room: Math.min(
      limits.maxOwnerBytes ?? Infinity,
      (limits.maxStoredBytes ?? Infinity) / (hasOwners ? 2 : 1),
    ),
    isTight: "maxStoredBytes" in limits || "maxTransfers" in limits,
    owners: hasOwners ? random.pick(...OWNER_NAMES) : undefined,
    ids: store !== "bucket" && random.chance(0.3) ? "sequential" : "random",
    responsePacketSize: random.pick(undefined, Math.ceil(typicalBytes / 3)),
    rerunOn: random.pick(undefined, undefined, "list", "function"),
    /** What `beforeUpload` refuses in each of two wrappers on the one store. */
    hooks: [0, 1].map(() =>
      hasHooks && random.chance(0.8)
        ? drawHook(random, typicalBytes)
        : undefined
    ),
    isSplitOutside: random.chance(0.5),
    /** Whether the host passes text and JSON as strings, as Lambda does. */
    passesStrings: random.chance(0.15),
    /** Browsers send `Sec-Fetch-*` only then. */
    isHttps: random.chance(0.6),
    /** Whether the server learns that a client has hung up. */
    seesHangUps: random.chance(0.8),
    /** The longest time that a step of the store takes. */
    stepMs: isRealTime ? 0 : random.pick(0, 0, 0, 8),
    faults: drawFaults(random, store),
  };
}

function drawTimes(random, isRealTime) {
  if (isRealTime) {
    return { idleTimeoutMs: 3000, maxLifetimeMs: random.pick(1500, 20_000) };
  }
  return {
    ...random.chance(0.3) && { idleTimeoutMs: random.pick(4000, 40_000) },
    ...random.chance(0.2) && { maxLifetimeMs: random.pick(3000, 60_000) },
  };
}

function drawRoom(random, typicalBytes, hasOwners) {
  const bytes = 5000 + typicalBytes * random.pick(1, 1.5, 3);
  return {
    ...random.chance(typicalBytes > 65_536 ? 0.8 : 0.35) &&
      { maxStoredBytes: bytes * (hasOwners ? 2 : 1) },
    ...random.chance(0.15) && { maxTransfers: random.between(1, 3) },
  };
}

function drawHook(random, typicalBytes) {
  return {
    refusedLabel: random.pick(undefined, "red", "blue"),
    mostBytes: random.pick(Infinity, Infinity, typicalBytes / 2),
    takesMs: random.pick(0, 0, 30),
  };
}

function drawFaults(random, store) {
  const stormMs = random.pick(5000, 20_000, 60_000);
  const isCalm = random.chance(0.15);
  const rate = (chance, ...rates) =>
    !isCalm && random.chance(chance) ? random.pick(...rates) : 0;
  const restarts = rate(0.3, 1, 1, 3);
  return {
    /** All faults stop after this long. */
    stormMs,
    networkRate: rate(0.7, 0.03, 0.1, 0.25),
    network: [
      random.pick(...NETWORK_FAULTS),
      ...random.some(NETWORK_FAULTS, 0.3),
      ...random.some(["resized packet"], 0.15),
    ],
    /** One kind of call that is lost, or whose reply is, every other time. */
    unluckyCalls: rate(0.4, "closing", ...Object.keys(CALL_KINDS)),
    stepRate: rate(0.25, 1 / 60, 1 / 15),
    stepMoments: random.pick(["before"], ["after"], ["before", "after"]),
    /** Calls of the bucket or the disk. */
    mediumRate: store === "memory" ? 0 : rate(0.3, 1 / 200, 1 / 40),
    hookRate: rate(0.1, 0.1),
    /** Each comes at a time, or in the midst of the store's work. */
    restarts: Array.from({ length: restarts }, () => ({
      how: random.pick("kill", "kill", "close"),
      downMs: random.pick(0, 300, 5000),
      ...random.chance(0.5)
        ? { atMs: random.between(0, Math.min(stormMs, 8000)) }
        : { atOperation: random.between(1, store === "memory" ? 80 : 400) },
    })),
  };
}
