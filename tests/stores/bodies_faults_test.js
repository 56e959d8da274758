// The bodies, when the service says to wait, is full, or refuses the key or the time.
import { assert, assertEquals, assertRejects } from "@std/assert";
import fs from "node:fs";
import { constants } from "node:os";
import { FileBodies } from "../../src/stores/bodies/folder.ts";
import { NoRoom } from "../../src/stores/conventions.ts";
import { R2Bodies } from "../../src/stores/bodies/r2.ts";
import { utf8 } from "../support/bytes.js";
import { fakeBucket, s3Error } from "../support/fake_bucket.js";
import { fakeR2 } from "../support/fake_r2.js";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { namesIn } from "./bodies_contract.js";

const test = testWith("net");
const MINUTE = 60_000;
const A = utf8("a");
const CALLS = {
  put: (bodies) => bodies.put("a", A),
  create: (bodies) => bodies.create("b", A),
  get: (bodies) => bodies.get("a"),
  delete: (bodies) => bodies.delete("a"),
  list: (bodies) => namesIn(bodies, ""),
};

/**
 * A clock that skips each wait between tries, and adds it to `Date.now()`.
 * Timeouts, which are longer, fire only through `skip`.
 */
function skippingClock() {
  const real = { setTimeout, clearTimeout, now: Date.now };
  const timeouts = new Map();
  const clock = {
    skipped: 0,
    skip(ms) {
      clock.skipped += ms;
      for (const [timer, { at, callback }] of timeouts) {
        if (at <= Date.now() && timeouts.delete(timer)) callback();
      }
    },
    [Symbol.dispose]() {
      globalThis.setTimeout = real.setTimeout;
      globalThis.clearTimeout = real.clearTimeout;
      Date.now = real.now;
    },
  };
  Date.now = () => real.now() + clock.skipped;
  globalThis.setTimeout = (callback, ms) => {
    if (ms >= 30_000) {
      const timer = {};
      timeouts.set(timer, { at: Date.now() + ms, callback });
      return timer;
    }
    return real.setTimeout.call(globalThis, () => {
      clock.skip(ms);
      callback();
    });
  };
  globalThis.clearTimeout = (timer) =>
    timeouts.delete(timer) || real.clearTimeout.call(globalThis, timer);
  return clock;
}

test("S3Bodies outlasts twenty seconds of being told to slow down", async () => {
  using bucket = fakeBucket();
  for (const refusal of [[503, "SlowDown"], [429, ""], [400, "Throttling"]]) {
    for (const call of Object.values(CALLS)) {
      // One clock for all would drift from the bucket's, and cost a call to correct.
      using clock = skippingClock();
      const end = 20_000;
      bucket.calls.length = 0;
      bucket.intercept = () => clock.skipped < end && s3Error(...refusal);
      await call(bucket.bodies);
      assert(clock.skipped >= end && bucket.calls.length <= 6);
    }
  }
});

test("S3Bodies repeats a refused write, no sooner than R2 allows", async () => {
  using clock = skippingClock();
  for (
    const [status, code] of [
      [500, "InternalError"],
      [429, "TooManyRequests"],
      [409, "ConditionalRequestConflict"],
      [409, ""],
      [400, "RequestTimeout"],
      [400, "ClientDisconnect"],
      [400, "BadDigest"],
      [400, "IncompleteBody"],
    ]
  ) {
    using bucket = fakeBucket();
    const times = [];
    bucket.intercept = () =>
      times.push(clock.skipped) < 3 && s3Error(status, code);
    assertEquals(await bucket.bodies.create("a", A), true);
    assert(times[1] - times[0] >= 1000 && times[2] - times[1] >= 1000, code);
  }
});

test("S3Bodies waits for Retry-After, and gives up in the end", async () => {
  using clock = skippingClock();
  using bucket = fakeBucket();
  const headers = { "retry-after": "20" };
  bucket.intercept = () => new Response(null, { status: 503, headers });
  await assertRejects(() => bucket.bodies.put("a", A), Error, "503");
  assertEquals(bucket.calls.length, 6);
  assert(clock.skipped > 100_000);
});

test("a put settles within ten minutes, whatever mixture of failures it meets", async () => {
  using clock = skippingClock();
  using bucket = fakeBucket({ timeoutMs: 120_000 });
  const headers = { "retry-after": "300" };
  bucket.intercept = () => new Response(null, { status: 503, headers });
  const binding = fakeR2();
  binding.intercept = () => new Promise(() => {});
  for (const bodies of [bucket.bodies, new R2Bodies(binding)]) {
    const start = clock.skipped;
    const ticker = setInterval(() => clock.skip(20_000), 1);
    await assertRejects(() => bodies.put("a", A), Error, "failed")
      .finally(() => clearInterval(ticker));
    assert(clock.skipped - start < 10 * MINUTE);
  }
});

Deno.test("R2Bodies repeats what may pass, and nothing else", async () => {
  using clock = skippingClock();
  const failing = (message, times) => {
    const binding = fakeR2();
    binding.intercept = () =>
      binding.calls <= times && Promise.reject(new Error(message));
    return [new R2Bodies(binding), binding];
  };
  for (const [name, call] of Object.entries(CALLS)) {
    for (const code of [10001, 10013, 10037, 10043, 10054, 10058]) {
      const start = clock.skipped;
      await call(failing(`put: Try again. (${code})`, 2)[0]);
      assert(/get|list/.test(name) || clock.skipped - start >= 2000);
    }
    await call(failing("Network connection lost.", 2)[0]);
    for (const message of ["No bucket (10006)", "Too many subrequests."]) {
      const [bodies, binding] = failing(message, Infinity);
      await assertRejects(() => call(bodies), Error, message);
      assertEquals(binding.calls, 1);
    }
  }
});

/** A bucket whose `credentials()` gives the tokens `hidden1`, `hidden2` and so on. */
function renewingBucket(more = () => {}) {
  const credentials = async () => ({
    accessKeyId: "id",
    secretAccessKey: "hidden",
    sessionToken: `hidden${++bucket.asked}`,
    ...await more(bucket.asked),
  });
  const bucket = Object.assign(fakeBucket({ credentials }), { asked: 0 });
  return bucket;
}

const tokenOf = ({ headers }) => headers.get("x-amz-security-token");

test("S3Bodies asks for a new key once, for all the calls that were refused", async () => {
  for (
    const refusal of [
      [400, "ExpiredToken"],
      [400, "TokenRefreshRequired"],
      [400, "InvalidToken"],
      [403, "InvalidAccessKeyId"],
      [403, "SignatureDoesNotMatch"],
      [403, "AccessDenied"],
      [401, "Unauthorized"],
    ]
  ) {
    using bucket = renewingBucket();
    bucket.intercept = (call) =>
      tokenOf(call) === "hidden1" && s3Error(...refusal);
    await Promise.all(Object.values(CALLS).map((call) => call(bucket.bodies)));
    assertEquals(bucket.asked, 2);
  }
});

test("S3Bodies waits for a late key, but not for a permission", async () => {
  using _clock = skippingClock();
  using bucket = renewingBucket();
  bucket.intercept = () => bucket.asked < 4 && s3Error(400, "ExpiredToken");
  await bucket.bodies.put("a", A);
  bucket.intercept = () => s3Error(403, "AccessDenied");
  await assertRejects(() => bucket.bodies.get("a"), Error, "AccessDenied");
  assertEquals(bucket.count("GET"), 2);
});

test("S3Bodies renews a key before its end, and keeps it if that fails", async () => {
  using clock = skippingClock();
  using bucket = renewingBucket((turn) => {
    if (turn === 2) throw new Error("down");
    return turn === 1 && { expiration: new Date(Date.now() + 60 * MINUTE) };
  });
  for (const minutes of [0, 54, 2, 0, 1, 4, 2]) {
    clock.skip(minutes * MINUTE);
    await bucket.bodies.get("a");
  }
  const used = bucket.calls.map((call) => tokenOf(call).at(-1)).join("");
  assertEquals(used, "1111334");
});

test("S3Bodies names what is wrong with credentials(), and shows no secret", async () => {
  using clock = skippingClock();
  for (
    const [more, message] of [
      [() => Promise.reject(new SyntaxError("hidden")), "threw SyntaxError"],
      [() => ({ sessionToken: "hidden\nhidden" }), "sessionToken"],
      [() => ({ accessKeyId: undefined }), "accessKeyId"],
      [
        () => new Promise(() => queueMicrotask(() => clock.skip(30_000))),
        "gave no key",
      ],
    ]
  ) {
    using bucket = renewingBucket(more);
    const put = () => bucket.bodies.put("a", A);
    const error = await assertRejects(put, Error, message);
    assert(!Deno.inspect([error, bucket.bodies]).includes("hidden"));
  }
});

test("S3Bodies takes the time from a refusal, each time that the clock is off", async () => {
  using bucket = fakeBucket();
  for (
    const [minutes, ...refusal] of [
      [20, 403, "RequestTimeTooSkewed"],
      [-20, 400, "ExpiredRequest"],
      [3000, 403, "AccessDenied"],
      [0, 403, "SignatureDoesNotMatch"],
    ]
  ) {
    bucket.calls.length = 0;
    bucket.intercept = ({ headers }) => {
      const now = new Date(Date.now() + minutes * MINUTE);
      const signedAt = headers.get("x-amz-date")
        .replace(/(....)(..)(.....)(..)/, "$1-$2-$3:$4:");
      if (Math.abs(Date.parse(signedAt) - now) < 15 * MINUTE) return;
      const reply = s3Error(...refusal);
      reply.headers.set("date", now.toUTCString());
      return reply;
    };
    await Promise.all([CALLS.put(bucket.bodies), CALLS.get(bucket.bodies)]);
    await CALLS.delete(bucket.bodies);
    assertEquals(bucket.calls.length, 5);
  }
});

test("a credentials() that hangs does not hold up every call while the old key serves", async () => {
  using clock = skippingClock();
  using bucket = renewingBucket((turn) =>
    turn === 1
      ? { expiration: new Date(Date.now() + 10 * MINUTE) }
      : new Promise(() => queueMicrotask(() => clock.skip(30_000)))
  );
  await bucket.bodies.put("a", A);
  clock.skip(6 * MINUTE);
  for (const call of Object.values(CALLS)) await call(bucket.bodies);
  assertEquals(bucket.asked, 2);
});

test("S3Bodies never takes a listing for whole that may have more pages", async () => {
  for (const flag of ["true", "True", "\n  true\n", undefined]) {
    using bucket = fakeBucket();
    await bucket.bodies.put("a", A);
    const flagged = flag ? `<IsTruncated>${flag}</IsTruncated>` : "";
    bucket.intercept = ({ url }) =>
      !url.includes("continuation-token") && new Response(
        `<ListBucketResult><Name>bucket</Name>${flagged}
        <NextContinuationToken>0</NextContinuationToken></ListBucketResult>`,
      );
    assertEquals(await namesIn(bucket.bodies, ""), ["a"]);
  }
});

testWith("read", "write")(
  "FileBodies reports a full disk or quota, however the runtime words it",
  async () => {
    using dir = tempDir();
    const bodies = new FileBodies({ dir: dir.root });
    const { open } = fs.promises;
    const unnamed = `Unknown system error -${constants.errno.EDQUOT}`;
    try {
      for (const code of ["ENOSPC", "EDQUOT", unnamed]) {
        const error = Object.assign(new Error(`${code}: open`), { code });
        fs.promises.open = () => Promise.reject(error);
        await assertRejects(() => bodies.put("a", A), NoRoom);
      }
    } finally {
      fs.promises.open = open;
    }
  },
);
