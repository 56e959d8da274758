// What each step of the script may reply. Anything else is a fault, never a result.
import type { SplitHolding, SplitReading, SplitRefusal } from "../contract.ts";

/** The error for a server without `bodies` that meets a transfer in a bucket. */
export const NEEDS_BODIES =
  "The bytes of this transfer are in a bucket, and this RedisStore has no bodies option";

/** A reply that shows the connection to be out of step, or not to be Redis. */
export class UnexpectedReply extends Error {
  /** Quotes only a status such as `QUEUED`: other replies may hold users' data. */
  constructor(step: string, reply: unknown) {
    const shown = typeof reply === "string" && /^[A-Z]{1,20}$/.test(reply);
    super(
      `Redis gave a reply to ${step} that the store does not understand` +
        (shown ? `: ${reply}` : ""),
    );
  }
}

type Shape<T> = (reply: unknown) => reply is T;
type Of<S> = S extends Shape<infer T> ? T : never;

const integer = (reply: unknown): reply is number =>
  Number.isSafeInteger(reply);
const text = (reply: unknown): reply is string => typeof reply === "string";

function oneOf<const T>(...values: T[]): Shape<T> {
  return (reply): reply is T => values.includes(reply as T);
}

function either<S extends Shape<unknown>[]>(
  ...shapes: S
): Shape<Of<S[number]>> {
  return (reply): reply is Of<S[number]> => shapes.some((is) => is(reply));
}

function list<T extends unknown[]>(
  ...shapes: { [At in keyof T]: Shape<T[At]> }
): Shape<T> {
  return (reply): reply is T =>
    Array.isArray(reply) && reply.length === shapes.length &&
    shapes.every((is, at) => is(reply[at]));
}

function many<T>(is: Shape<T>): Shape<T[]> {
  return (reply): reply is T[] => Array.isArray(reply) && reply.every(is);
}

const nothing = oneOf(null);
const flag = oneOf(null, 1);
const refusal = oneOf<SplitRefusal>(
  "unknownRequest",
  "unknownResponse",
  "badIndex",
  "countConflict",
  "interrupted",
  "maxRequestBytes",
  "maxTransfers",
  "maxStoredBytes",
  "maxOwnerTransfers",
  "maxOwnerBytes",
);
const commitment = either(
  refusal,
  oneOf("whole"),
  integer,
  list(text, text, integer, integer),
);
const heldPacket = list(text, integer, either(text, nothing));
const holding = either(
  refusal,
  list(oneOf("running", "answered")),
  list(integer, text, integer, integer, integer, many(heldPacket)),
);

const SHAPES = {
  admit: either(refusal, oneOf("whole"), list(text)),
  reserve: either(refusal, oneOf("reserved")),
  commit: commitment,
  abandon: nothing,
  take: either(nothing, list(text, integer, either(text, nothing))),
  reopen: either(refusal, integer),
  renew: flag,
  append: either(refusal, oneOf("appended")),
  finish: either(refusal, integer),
  locate: either(refusal, oneOf("running"), integer),
  read: either(refusal, list(integer, text)),
  release: nothing,
  usage: list(integer, integer),
  inspect: holding,
  takeOver: holding,
  seal: commitment,
  leaveReceipt: nothing,
  receipt: either(nothing, text),
  record: flag,
  collect: list(many(list(text, flag)), flag),
  collected: nothing,
  places: either(refusal, nothing, list(text, many(either(text, nothing)))),
};

/** The name of a function in the script's table `steps`. */
export type StepName = keyof typeof SHAPES;

/** What the step replies. */
export type StepReply<Name extends StepName> = Of<typeof SHAPES[Name]>;

const decoder = new TextDecoder();

/** Gives the step's reply with its strings as text, or throws. */
export function parseReply<Name extends StepName>(
  step: Name,
  raw: unknown,
): StepReply<Name> {
  const reply = asText(raw);
  if (SHAPES[step](reply)) return reply as StepReply<Name>;
  throw new UnexpectedReply(step, raw);
}

/** Names the fields of a reply to `inspect` or `takeOver`. */
export function asHolding(
  reply: StepReply<"inspect">,
): SplitHolding | SplitRefusal {
  if (typeof reply === "string") return reply;
  if (reply.length === 1) return { state: reply[0] };
  const [requestId, head, count, bytes, expiresAt, packets] = reply;
  return {
    state: "receiving",
    requestId,
    head,
    count,
    bytes,
    expiresAt,
    packets: packets.map((
      [index, length, tag],
    ) => [Number(index), length, tag ?? undefined]),
  };
}

/** Joins a reply to `read` with the packets that it covers. */
export function asReadings(
  reply: StepReply<"read">,
  id: number,
  packets: (Uint8Array | null)[],
): SplitReading[] {
  return packets.map((packet) => {
    if (typeof reply === "string") return reply;
    const [count, summary] = reply;
    return packet === null ? "badIndex" : { id, count, summary, packet };
  });
}

/** Gives the reply to an `HMGET` of `count` packets, or throws. */
export function parsePackets(
  raw: unknown,
  count: number,
): (Uint8Array | null)[] {
  if (
    Array.isArray(raw) && raw.length === count &&
    raw.every((packet) => packet === null || packet instanceof Uint8Array)
  ) return raw;
  throw new UnexpectedReply("HMGET", raw);
}

function asText(reply: unknown): unknown {
  if (Array.isArray(reply)) return reply.map(asText);
  return reply instanceof Uint8Array ? decoder.decode(reply) : reply;
}
