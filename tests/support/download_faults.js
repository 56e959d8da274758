// Seeded schedules of faults for `download`, shared by a test and the fuzzer.
// A seed fixes the plan; the order in which connections run is up to the machine.
import { assert, assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { download, DownloadError } from "../../mod.ts";
import { seeded } from "./bytes.js";
import {
  BROKEN_RANGES,
  contentOf,
  FAULTS,
  FaultyServer,
  refusal,
  sha256,
  VALIDATORS,
} from "./download_faults_server.js";
import { tempDir } from "./process.js";
import { patched, scattered } from "./ranges.js";

const HANG_MS = 30_000;
const MOST_REQUESTS = 500;
const SIZES = [
  0,
  1,
  900,
  40_000,
  300_000,
  300_000,
  600_000,
  600_000,
  1_200_000,
];
const STRONG = ["strong", "date", "weakAndDate"];
const ABORTED = new Error("aborted by the user");

/** Each kind of mirror, as its content and habits. */
const MIRRORS = {
  good: (content) => [content, {}],
  dead: (content) => [content, { always: "unreachable" }],
  hanging: (content) => [content, { always: "hangs" }],
  slow: (content) => [content, { always: "trickles" }],
  breaking: (content) => [content, { always: "breaks" }],
  otherFile: ({ length }) => [contentOf(99, length), {}],
  otherLength: ({ length }) => [contentOf(1, length + 1), {}],
  oneByteOff: (content) => [
    content.length ? content.with(-1, ~content.at(-1)) : content,
    {},
  ],
};

function diceOf(seed) {
  const next = seeded(seed);
  const below = (limit) => (next() >>> 4) % Math.max(limit, 1);
  const pick = (list) => list[below(list.length)];
  return {
    below,
    pick,
    /** One of `list` once in `times`, or else undefined. */
    rarely: (times, list = [true]) => below(times) ? undefined : pick(list),
    several: (most, make) => Array.from({ length: below(most + 1) }, make),
  };
}

function planOf({ below, pick, rarely, several }) {
  const size = pick(SIZES);
  const isPatch = size > 20_000 && rarely(6);
  const faultOrNone = () => rarely(2, Object.keys(FAULTS));
  const run = () => ({
    faults: several(14, faultOrNone),
    uses: rarely(6, [1, 1, 2, 4]),
    abortAt: rarely(4, [1 + below(size)]),
    isMistyped: rarely(10),
    // A patch is resumed only under the very same URL.
    signature: isPatch ? 0 : below(2),
  });
  return {
    size,
    isPatch,
    hasChecksum: !isPatch && rarely(3),
    connections: pick([1, 2, 4, 4, 8]),
    habits: {
      validator: rarely(2, Object.keys(VALIDATORS)) ?? "strong",
      ranges: rarely(3, ["none", "small", "unconditional"]) ??
        rarely(4, Object.keys(BROKEN_RANGES)),
      refusesSecond: rarely(5, [403, 429, 503]),
      coding: isPatch ? undefined : rarely(5, ["UTF-8", "gzip", "x-gzip"]),
      digest: rarely(6, ["padded", "bare"]),
    },
    mirrors: rarely(3) ? several(3, () => pick(Object.keys(MIRRORS))) : [],
    runs: [run(), ...several(2, run)],
  };
}

/** Runs of `download` into one folder, and what must hold after each. */
class Schedule {
  /** The most that any run has reported as saved. */
  #saved = 0;
  #hosts = new Map();
  /** Other files that a mirror was asked for while nothing could gainsay it. */
  #strays = new Set();
  /** A patch is never sampled, so one that a mirror began is fetched again. */
  #isMirrorsPatch = false;

  constructor(plan, dice, dir) {
    const { size, habits, mirrors, hasChecksum, isPatch } = plan;
    const content = contentOf(1, size);
    const server = new FaultyServer(content, habits, dice);
    Object.assign(this, { plan, dir, server, path: dir.path("f.tar.gz") });
    this.checksum = hasChecksum ? `sha256:${sha256(content)}` : undefined;
    this.ranges = isPatch ? scattered(120, size) : undefined;
    if (isPatch) Deno.writeFileSync(this.path, new Uint8Array(size));
    for (const [index, kind] of mirrors.entries()) {
      const [bytes, own] = MIRRORS[kind](content);
      const mirror = new FaultyServer(bytes, { ...habits, ...own }, dice);
      // Only a checksum can find one wrong byte under the same validator.
      if (kind === "oneByteOff" && !hasChecksum) mirror.version = 50;
      mirror.isWrong = bytes !== content;
      this.#hosts.set(`http://127.0.0.1:${2 + index}`, mirror);
    }
  }

  /** Gives the outcome: `exact`, or the last error and what became of progress. */
  async play() {
    let failure;
    for (const run of this.plan.runs) {
      failure = await this.#runFaulty(run);
      if (!failure) return "exact";
    }
    return `${failure}, then ${await this.#runHealthy()}`;
  }

  async #runFaulty({ faults, uses, abortAt, isMistyped, signature }) {
    const { server, plan } = this;
    const stop = new AbortController();
    // A patch takes several requests, and then only a validator can show a change.
    const isBlind = plan.isPatch &&
      ["weak", "fixedTime", "none"].includes(plan.habits.validator);
    server.faults = faults.filter((name) => !isBlind || name !== "changesFile");
    [server.usesLeft, server.downFor] = [uses ?? Infinity, 0];
    server.isKnown = this.#mustKeep() > 0;
    const failure = await this.#download(isMistyped ? "mistyped" : "f", {
      signature,
      mirrors: isMistyped ? [] : [...this.#hosts.keys()].map(urlAt),
      retries: 3,
      stallTimeoutMs: 250,
      signal: stop.signal,
      fetch: (url, init) =>
        isMistyped
          ? Promise.resolve(refusal(404))
          : this.#hostOf(url).fetch(url, init),
      onProgress: ({ bytes }) => {
        this.#saved = Math.max(this.#saved, bytes);
        server.isKnown ||= bytes > 0;
        if (bytes >= abortAt) stop.abort(ABORTED);
      },
    }).then(
      () => this.#assertExact([...server.versions, ...this.#strays]),
      (error) => error,
    );
    if (!failure) return undefined;
    if (failure !== ABORTED && !(failure instanceof DownloadError)) {
      throw failure;
    }
    assert(plan.isPatch || !existsSync(this.path), "a failure left a target");
    if (failure.code === "checksum") {
      assert(this.#mayBeWrong(), `a good source failed: ${failure.message}`);
    }
    const isCalm = !faults.some(Boolean) && !uses && !isMistyped &&
      !this.#mayBeWrong() && this.#canBeJoined();
    // A loaded machine can make any request stall.
    if (isCalm && failure !== ABORTED && failure.code !== "stalled") {
      throw new Error(`it failed with no fault: ${failure.message}`);
    }
    return failure.code ?? "aborted";
  }

  #hostOf(url) {
    const { server, checksum } = this;
    const mirror = this.#hosts.get(new URL(url).origin);
    this.#isMirrorsPatch ||= Boolean(mirror && this.ranges && !server.isKnown);
    if (mirror?.isWrong && !server.isKnown && !checksum) {
      this.#strays.add(mirror.content);
    }
    return mirror ?? server;
  }

  async #runHealthy() {
    const { server, plan } = this;
    const kept = this.#mustKeep();
    const { validator, coding, digest } = plan.habits;
    const habits = { validator, coding, digest };
    // Ranges of one file cannot be had safely from nodes that disagree.
    if (plan.isPatch && validator === "perNode") habits.validator = "strong";
    Object.assign(server, {
      habits,
      faults: [],
      usesLeft: Infinity,
      downFor: 0,
    });
    this.checksum &&= `sha256:${sha256(server.content)}`;
    const { written } = await this.#download("f", {
      signature: 0,
      fetch: (url, init) => server.fetch(url, init),
    });
    this.#assertExact([server.content]);
    if (kept === 0) return "fetched anew";
    const missing = (this.ranges ? this.ranges.length * 50 : plan.size) - kept;
    assert(written <= missing, `${written - missing} saved bytes were lost`);
    return "resumed";
  }

  /** The saved bytes that are known to be of the server's present file. */
  #mustKeep() {
    const hosts = [this.server, ...this.#hosts.values()];
    const isResumable = this.#canBeJoined() && !this.#isMirrorsPatch &&
      !hosts.some(({ hasHiddenLength }) => hasHiddenLength);
    return isResumable && !this.#mayBeWrong() ? this.#saved : 0;
  }

  /** Whether anything vouches for bytes from two responses. */
  #canBeJoined() {
    const { habits: { validator, coding }, hasChecksum } = this.plan;
    // Two compressions of one file need not agree, whatever their date.
    const strong = coding?.endsWith("gzip") ? ["strong"] : STRONG;
    return hasChecksum || strong.includes(validator);
  }

  #mayBeWrong() {
    const mirrors = [...this.#hosts.values()];
    return this.server.version > 1 || this.#strays.size > 0 ||
      (this.checksum && mirrors.some(({ isWrong }) => isWrong));
  }

  async #download(name, { signature, signal, fetch, ...options }) {
    const { checksum, ranges, plan: { connections } } = this;
    const url = `http://127.0.0.1:1/${name}.tar.gz?sig=${signature}`;
    const guard = new AbortController();
    const timer = setTimeout(() => guard.abort(new Error("it hangs")), HANG_MS);
    let requests = 0;
    return await download(url, this.path, {
      checksum,
      ranges,
      connections,
      ...options,
      signal: AbortSignal.any([guard.signal, signal ?? guard.signal]),
      fetch(url, init) {
        if (++requests > MOST_REQUESTS) guard.abort(new Error("it loops"));
        return fetch(url, init);
      },
    }).finally(() => clearTimeout(timer));
  }

  #assertExact(versions) {
    const { ranges, plan } = this;
    const actual = Deno.readFileSync(this.path);
    const isExact = (content) =>
      Buffer.compare(
        actual,
        ranges ? patched(new Uint8Array(plan.size), content, ranges) : content,
      ) === 0;
    assert(versions.some(isExact), "the file is no version of the server's");
    assertEquals(this.dir.list(), ["f.tar.gz"]);
  }
}

const urlAt = (origin) => `${origin}/f.tar.gz`;

/** Until disposed, makes the jitter cancel each wait between retries. */
export function skipBackOff() {
  const { random } = Math;
  Math.random = () => -1;
  return { [Symbol.dispose]: () => Math.random = random };
}

/**
 * Plays the schedules of `count` seeds from `first`, in folders under `parent`.
 * Gives the count of each outcome, and the schedules that broke a rule.
 */
export async function playSchedules(first, count, parent) {
  const [tally, violations] = [{}, []];
  let next = first;
  async function work() {
    while (next < first + count) {
      const seed = next++;
      const dice = diceOf(seed);
      const plan = planOf(dice);
      using dir = tempDir(parent);
      await new Schedule(plan, dice, dir).play().then(
        (outcome) => tally[outcome] = (tally[outcome] ?? 0) + 1,
        (error) => violations.push({ seed, error, plan: JSON.stringify(plan) }),
      );
    }
  }
  using _ = skipBackOff();
  await Promise.all(Array.from({ length: 32 }, work));
  return { tally, violations };
}
