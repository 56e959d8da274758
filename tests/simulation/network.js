// Carries calls from clients to servers and replies back, with faults.
import { join, text, utf8 } from "../support/bytes.js";
import { CALL_KINDS } from "./plan.js";
import { tokenIn } from "./server/access.js";

/** A connection on which nothing moves is reset after this long. */
const SILENCE_MS = 45_000;
const STRING_TYPES = /^(text\/|application\/json)/;
const LOSSES = ["lost call", "silent call", "late call", "lost reply"];
const EMPTY = new Uint8Array();
const lenientDecoder = new TextDecoder("utf-8", { ignoreBOM: true });

const reset = () => new TypeError("connection reset");

/**
 * Makes a call: `{ request, url, method, headers, body, wrapper }`, where
 * `request` is the record of whoever makes it. Gives `{ status, headers, bytes,
 * isCut }`, or rejects as `fetch` does.
 */
export function exchange(world, message, signal) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const connection = new AbortController();
    const abort = () => {
      reject(signal.reason);
      connection.abort();
    };
    signal?.addEventListener("abort", abort);
    const headers = toMap(message.headers);
    const sent = { ...message, headers, sentAt: world.moment() };
    world.outside.run(() => carry(world, sent, connection))
      .finally(() => signal?.removeEventListener("abort", abort))
      .then(resolve, reject);
  });
}

/** Headers by lower-case name. A `Headers` costs ten times as much to copy. */
export function toMap(headers = {}) {
  const pairs = headers[Symbol.iterator] ? headers : Object.entries(headers);
  const map = new Map();
  for (const [name, value] of pairs) map.set(name.toLowerCase(), `${value}`);
  return map;
}

/** Makes a `Response` of what `exchange` gives. */
export function toResponse({ status, headers, bytes, isCut }) {
  if (!isCut) {
    return new Response(bytes.length ? bytes : null, { status, headers });
  }
  const body = new ReadableStream({
    start: (controller) => controller.enqueue(bytes),
    pull: (controller) => controller.error(reset()),
  });
  return new Response(body, { status, headers });
}

async function carry(world, message, connection) {
  const { random, plan } = world;
  const { signal } = connection;
  const isUnlucky = CALL_KINDS[plan.faults.unluckyCalls]?.test(message.url);
  const fault = world.strikes(isUnlucky ? 0.5 : plan.faults.networkRate) &&
    random.pick(...isUnlucky ? LOSSES : plan.faults.network);
  const aWhile = () => random.pick(30, 300, 3000, 20_000);
  const sendLate = async () => {
    world.lateCalls++;
    await world.sleep(aWhile());
    world.noteFault(`${fault} arrives`);
    world.lateCalls--;
    deliver(world, { ...message, isStray: true }).catch(() => {});
  };
  const breakAfter = async (ms) => {
    await world.sleep(ms, signal);
    connection.abort();
    world.lastFaultAt = world.moment();
    throw reset();
  };

  await world.sleep(random.between(1, 20));
  if (fault) {
    world.noteFault(fault);
    world.note(() => `  in request ${message.request.id}: ${show(message)}`);
  }
  if (fault === "late call" || fault === "repeated call") sendLate();
  if (fault === "late call" || fault === "lost call") {
    return breakAfter(random.pick(0, aWhile()));
  }
  if (fault === "silent call") return breakAfter(SILENCE_MS);
  if (fault === "resized packet") message = resize(message, random);

  const replied = deliver(world, message, signal, fault);
  if (fault === "lost reply" || fault === "proxy gives up") {
    await Promise.race([replied, world.sleep(aWhile(), signal)]);
    connection.abort();
    if (fault === "lost reply") throw reset();
    // The manual's recipe for nginx turns this into 423 at an upload's URL.
    const status = message.url.includes("resumableUpload=") ? 423 : 504;
    return { status, headers: new Headers(), bytes: utf8("Gateway") };
  }
  const reply = await replied;
  if (fault === "silent reply") return breakAfter(SILENCE_MS);
  if (fault === "late reply") await world.sleep(aWhile(), signal);
  if (fault) world.lastFaultAt = world.moment();
  return fault === "cut reply" && reply.bytes.length > 0
    ? { ...reply, bytes: reply.bytes.slice(0, -1), isCut: true }
    : reply;
}

/** A proxy cuts or pads a packet, and makes its `Content-Length` fit. */
function resize(message, random) {
  const { request, body } = message;
  // Only our own clients are promised that this is noticed.
  if (request.job.client !== "split" || !body?.length) return message;
  const change = random.between(1, Math.min(body.length, 3));
  const resized = random.chance(0.5)
    ? body.subarray(0, -change)
    : join([body, new Uint8Array(change).fill(32)]);
  // A host that passes strings turns what is left of a cut character into
  // three bytes. No length can show two changes that cancel out.
  const isUndone = utf8(lenientDecoder.decode(resized)).length === body.length;
  return isUndone ? message : { ...message, body: resized };
}

/** Hands one copy of a call to a server, and writes it into the history. */
async function deliver(world, message, hangUp, fault) {
  const { random, plan, servers } = world;
  if (servers.up.length === 0) throw new TypeError("connection refused");
  const server = random.pick(...servers.up);
  const { pathname, searchParams } = new URL(message.url);
  const headers = new Map(message.headers);
  const call = {
    ...message,
    id: world.calls.length,
    headers,
    query: Object.fromEntries(searchParams),
    path: pathname,
    owner: world.ownerOf(tokenIn(headers).user),
    process: server.process,
    arrivedAt: world.moment(),
  };
  world.calls.push(call);
  world.note(() =>
    `call ${call.id} of request ${call.request.id}: ${show(call)}`
  );

  const seen = new AbortController();
  const abort = () => {
    call.wasLeft = !call.repliedAt;
    server.process.run(() => seen.abort(), call);
  };
  const request = toRequest(world, call, fault, abort);
  Object.defineProperty(request, "signal", { value: seen.signal });
  // A call that was already on its way arrives, and its end is seen after it.
  const noticeHangUp = () => {
    if (!plan.seesHangUps || call.repliedAt) return;
    world.outside.run(() => world.sleep(1).then(abort));
  };
  if (hangUp?.aborted) noticeHangUp();
  hangUp?.addEventListener("abort", noticeHangUp);

  const { promise, resolve, reject } = Promise.withResolvers();
  const onDeath = () => reject(reset());
  server.connections.add(onDeath);
  server.process.run(() => serve(world, server, request, call), call)
    .then(resolve);
  return await promise.finally(() => server.connections.delete(onDeath));
}

async function serve(world, { wrappers, process }, request, call) {
  let reply = { status: 500, headers: new Headers(), bytes: EMPTY };
  try {
    const response = await wrappers[call.wrapper](request, call);
    reply = {
      status: response.status,
      headers: response.headers,
      bytes: EMPTY,
    };
    if (call.method === "HEAD") await response.body?.cancel();
    else {await response.bytes().then((bytes) => reply.bytes = bytes, () => {
        reply.isCut = true;
      });}
  } catch (error) {
    call.error = error;
  }
  if (process.isDead) return reply;
  Object.assign(call, { reply, repliedAt: world.moment() });
  world.note(() => `call ${call.id} gets ${showReply(reply)}`);
  return reply;
}

function toRequest(world, call, fault, onCut) {
  const { url, method, headers } = call;
  if (method === "GET" || method === "HEAD") {
    return new Request(url, { method, headers: [...headers] });
  }
  let body = call.body ?? EMPTY;
  if (
    world.plan.passesStrings && STRING_TYPES.test(headers.get("content-type"))
  ) body = utf8(lenientDecoder.decode(body));
  headers.set("content-length", `${body.length}`);
  if (body.length > 1 && (fault === "cut call" || fault === "slow call")) {
    body = inTwoParts(world, body, fault === "cut call" && onCut);
  }
  return new Request(url, { method, headers: [...headers], body });
}

/** A body that pauses in the middle. With `onCut`, it then breaks off. */
function inTwoParts(world, bytes, onCut) {
  const at = world.random.between(1, bytes.length - 1);
  const pauseMs = world.random.pick(1, 300, 3000, 20_000);
  const pause = world.sleep(pauseMs).then(() => {
    world.lastFaultAt = world.moment();
    if (onCut) onCut();
  });
  return new ReadableStream({
    start: (controller) => controller.enqueue(bytes.slice(0, at)),
    async pull(controller) {
      await pause;
      if (onCut) throw reset();
      controller.enqueue(bytes.slice(at));
      controller.close();
    },
  });
}

function show({ method, url, body, headers, wrapper }) {
  const offset = headers.get("upload-offset");
  return `${method} ${url.replace(/^.*?\/\/[^/]*/, "")}` +
    (body ? ` with ${body.length} bytes` : "") +
    (offset ? ` at ${offset}` : "") +
    ` as ${tokenIn(headers).token ?? "nobody"} to wrapper ${wrapper}`;
}

function showReply({ status, headers, bytes }) {
  const told = ["upload-offset", "location", "x-run"]
    .filter((name) => headers.has(name))
    .map((name) => `${name}=${headers.get(name)} `);
  const start = text(bytes.subarray(0, 400)).split(',"limits"')[0]
    .replace(/[^ -~]/g, "·").slice(0, 160);
  return `${status} ${told.join("")}${start}`;
}
