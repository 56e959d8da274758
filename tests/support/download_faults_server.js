// A server for `download`'s `fetch` option, with habits and passing faults.
import { createHash } from "node:crypto";
import { serveRanges } from "../../mod.ts";
import { cut, randomBytes } from "./bytes.js";
import { sleep } from "./harness.js";
import { askedOf, withHeaders } from "./ranges.js";

const POOL = randomBytes(1_600_000);
const SMALL_RANGE = 50_000;
export const refusal = (status) => new Response("error page", { status });
const dateOf = (version) => new Date(1e12 + version * 1000).toUTCString();

export const sha256 = (bytes, encoding = "hex") =>
  createHash("sha256").update(bytes).digest(encoding);

/** What a captive portal answers to any request. */
export function signInPage(type = "text/html; charset=utf-8") {
  const page = "<!doctype html><title>Sign in</title>";
  const headers = { "content-type": type, "content-length": page.length };
  return new Response(page, { headers });
}

/** What a framework answers for a spent link: a 200, with the ETag that it puts on everything. */
export function errorAs200(etag = 'W/"16-spent"', type = "application/json") {
  const body = '{"error":"link spent"}';
  const headers = { etag, "content-type": type, "content-length": body.length };
  return new Response(body, { headers });
}

const asSlice = ({ body, headers }, changes) =>
  withHeaders(new Response(body, { headers }), {
    "content-range": null,
    ...changes,
  });

/** What a server that is right for a plain GET may make of each answer with one range. */
export const BROKEN_RANGES = {
  403: () => refusal(403),
  503: () => refusal(503),
  oneTooFar: (response) =>
    withHeaders(response, {
      "content-range": response.headers.get("content-range")
        .replace(/\d+\/(\d+)/, "$1/$1"),
    }),
  slice: (response) => asSlice(response),
  sliceOfNoLength: (response) => asSlice(response, { "content-length": null }),
};

/** The headers that name a version, by the server's habit. */
export const VALIDATORS = {
  strong: (version) => ({ etag: `"${version}"` }),
  date: (version) => ({ "last-modified": dateOf(version) }),
  weakAndDate: (version) => ({
    etag: `W/"${version}"`,
    "last-modified": dateOf(version),
  }),
  weak: () => ({ etag: 'W/"1"' }),
  perNode: (version, node) => ({ etag: `"${version}-${node}"` }),
  fixedTime: () => ({ "last-modified": new Date(1000).toUTCString() }),
  none: () => ({}),
};

/** What may go wrong with one answer. */
export const FAULTS = {
  breaks: ({ honest }) => honest({}, { ending: "break" }),
  // Only `fetch` can tell that a coded or chunked body is short, and it throws then.
  endsEarly: ({ honest, server: { habits } }) =>
    honest({}, {
      ending: habits.coding || habits.ranges === "sliceOfNoLength"
        ? "break"
        : "close",
    }),
  stalls: ({ honest }) => honest({}, { ending: "stall" }),
  trickles: ({ honest }) => honest({}, { pauseMs: 15 }),
  hangs: () => new Promise(() => {}),
  unreachable: () => Promise.reject(new TypeError("connection refused")),
  busy: ({ dice }) => refusal(dice.pick([429, 500, 502, 503])),
  refuses: ({ dice }) => refusal(dice.pick([401, 403, 404])),
  // To a client that knows nothing yet, a page is a file like any other.
  signIn: ({ honest, server }) => server.isKnown ? signInPage() : honest(),
  errorAs200: ({ honest, server }) => server.isKnown ? errorAs200() : honest(),
  ignoresRange: ({ honest }) => honest({ range: null }),
  sendsLess: ({ ask, asked, dice }) =>
    ask(asked.map(([from, to]) => [from, from + dice.below(to - from + 1)])),
  reorders: ({ ask, asked }) => ask(asked.toReversed()),
  sendsElsewhere: ({ ask, dice, server: { content: { length } } }) =>
    ask([[dice.below(length), length]]),
  outage({ server, dice }) {
    server.downFor = dice.below(6);
    return FAULTS.unreachable();
  },
  async changesFile({ honest, server, dice }) {
    const response = await honest({ "if-range": null });
    server.swap(dice.pick([server.content.length, 1_300_000]));
    return response;
  },
};

/** The bytes of a version. No two versions agree in more than chance has it. */
export const contentOf = (version, size) =>
  POOL.subarray(version * 101, version * 101 + size);

/** One host. `habits` hold for every answer; `faults` are used up in order. */
export class FaultyServer {
  faults = [];
  /** How many more requests the link is good for. */
  usesLeft = Infinity;
  downFor = 0;
  /** Whether the client has seen enough of the file to tell a page from it. */
  isKnown = false;
  /** Whether it has sent a 200 with no length, or a coded one, whose length a caller's `fetch` leaves in doubt. */
  hasHiddenLength = false;
  version = 1;
  #open = 0;
  #digest;

  constructor(content, habits, dice) {
    Object.assign(this, { content, habits, dice, versions: [content] });
  }

  swap(size) {
    this.content = contentOf(++this.version, size);
    this.versions.push(this.content);
    this.#digest = undefined;
  }

  async fetch(url, init) {
    const { habits, dice } = this;
    await sleep(0);
    init.signal.throwIfAborted();
    if (this.downFor-- > 0) return FAULTS.unreachable();
    if (this.usesLeft-- <= 0) return refusal(403);
    if (habits.refusesSecond && this.#open > 0) {
      return refusal(habits.refusesSecond);
    }
    const request = new Request(url, { headers: init.headers });
    const end = this.content.length - 1;
    const asked = askedOf(request)
      .map(([first, last]) => [first, Math.max(first, Math.min(last, end))]);
    const honest = (changes = {}, line = {}) =>
      this.#answer(withHeaders(request, changes), line, init.signal);
    const ask = (ranges) =>
      // Nothing could tell a slice from the file if it were not what was asked for.
      honest(
        asked.length && !/^slice/.test(habits.ranges)
          ? { range: rangeHeader(ranges) }
          : {},
      );
    const fault = FAULTS[this.faults.shift() ?? habits.always];
    return fault?.({ honest, ask, asked, dice, server: this }) ?? honest();
  }

  async #answer(request, line, signal) {
    const { habits, content, version, dice } = this;
    const own = VALIDATORS[habits.validator](version, dice.below(3));
    const [asked] = askedOf(request);
    if (habits.ranges === "none") request.headers.delete("range");
    if (habits.ranges === "unconditional") request.headers.delete("if-range");
    if (habits.ranges === "small" && asked) {
      const last = Math.min(asked[1], asked[0] + SMALL_RANGE);
      request.headers.set("range", rangeHeader([[asked[0], last]]));
    }
    const digest = habits.digest &&
      (this.#digest ??= sha256(content, "base64"));
    let response = await serveRanges(request, content, {
      headers: { etag: '"hidden"', ...own },
    });
    withHeaders(response, {
      etag: own.etag ?? null,
      date: dateOf(1000),
      "content-encoding": habits.coding ?? null,
      "repr-digest": digest
        ? `sha-256=:${habits.digest === "bare" ? digest.slice(0, -1) : digest}:`
        : null,
    });
    if (response.status === 206 && response.headers.has("content-range")) {
      response = BROKEN_RANGES[habits.ranges]?.(response) ?? response;
    }
    this.hasHiddenLength ||= response.status === 200 &&
      (/gzip/.test(habits.coding) || !response.headers.has("content-length"));
    const body = this.#send(await response.bytes(), line, signal);
    return new Response(body, response);
  }

  /** A body that holds a connection until it is over, as a socket does. */
  #send(bytes, { ending, pauseMs }, signal) {
    const length = ending ? this.dice.below(bytes.length) : bytes.length;
    const chunks = cut(bytes.subarray(0, length), 9000, 65_536, 40_000);
    let isOpen = true;
    const release = () => {
      if (isOpen) this.#open--;
      isOpen = false;
    };
    this.#open++;
    if (signal.aborted) release();
    return new ReadableStream({
      start: (out) =>
        signal.addEventListener("abort", () => {
          release();
          out.error(signal.reason);
        }),
      async pull(out) {
        if (pauseMs) await sleep(pauseMs);
        if (!isOpen) return;
        if (chunks.length > 0) return out.enqueue(chunks.shift());
        if (ending === "stall") return new Promise(() => {});
        release();
        if (ending === "break") out.error(new TypeError("connection reset"));
        else out.close();
      },
      cancel: release,
    }, { highWaterMark: 0 });
  }
}

const rangeHeader = (ranges) =>
  `bytes=${ranges.map((range) => range.join("-"))}`;
