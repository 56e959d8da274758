// The wire format, from client to server: query parameters.
// docs/protocol.md describes it for people who write a client.
import { SplitError } from "../../engine/error.ts";

/** The protocol's parameters in a URL, and the URL without them. */
export interface Query {
  url: string;
  /** Values by lower-case name. */
  parameters: Map<string, string[]>;
  /** The same for parameters that stay in the URL, as they may be a handler's. */
  extras: Map<string, string[]>;
}

/** What a call asks for. */
export type Call =
  | {
    kind: "packet";
    index: number;
    requestId?: number;
    count?: number;
    /** Where the packet starts in the request. */
    offset?: number;
    /** The whole request's length, on the packet that opens a count. */
    requestLength?: number;
    /** The packet's length as its client sent it, before any compression. */
    size?: number;
  }
  | { kind: "response"; index: number; responseId: number; batch?: number }
  | { kind: "seal"; requestId: number; count: number }
  | { kind: "status" }
  | { kind: "resume" }
  | { kind: "list"; index: number }
  | { kind: "release"; responseId?: number };

/** The call that says how many packets a request with an open count has. */
export type SealCall = Extract<Call, { kind: "seal" }>;

/** A call that brings a packet of the request. A count of `Infinity` is open. */
export type PacketCall = Extract<Call, { kind: "packet" }>;

const NAMES = new Set([
  "maxpackets",
  "packet",
  "requestid",
  "getresponse",
  "responseid",
  "splitkey",
  "release",
]);
/** These count only on calls whose URL no handler sees. On any other they may be the handler's own. */
const EXTRA_NAMES = new Set([
  "splitrun",
  "splitask",
  "splitoffset",
  "splitlength",
  "splitsize",
]);

/** A key that starts with this promises that its client will release. */
export const KEEPING_PREFIX = "keep.";

/** A key that starts with this promises that too, and asks the server to fingerprint each packet. */
export const RESUMING_PREFIX = "resume.";

/** A key that promises a release. It tells the request's length, since a first packet has no other safe place for that. */
export function keepingKey(length: number | undefined): string {
  // A key has room for 15 digits.
  const told = length === undefined || length >= 1e15
    ? ""
    : `length-${length}.`;
  // A page over plain HTTP has no `crypto.randomUUID`.
  const random = crypto.randomUUID?.() ?? Array.from(
    crypto.getRandomValues(new Uint32Array(4)),
    (word) => word.toString(16).padStart(8, "0"),
  ).join("");
  return KEEPING_PREFIX + told + random;
}

/** The request's length, if its key tells it. Such a key need not promise a release. */
export function lengthInKey(key = ""): number | undefined {
  return asCount(/^(?:keep\.)?length-(\d+)\./.exec(key)?.[1]);
}

/** How many indexes one list of held packets covers. */
export const LISTED_PACKETS = 1000;

/** Whether the transfer with this key may be resumed by a later call of its client. */
export function isResumable(key: string | undefined): boolean {
  return key?.startsWith(RESUMING_PREFIX) ?? false;
}

/** Takes the protocol's parameters out of `url`, and changes no other byte. */
export function splitQuery(url: string): Query {
  const parameters = new Map<string, string[]>();
  const extras = new Map<string, string[]>();
  const start = url.indexOf("?");
  if (start < 0) return { url, parameters, extras };
  const others = url.slice(start + 1).split("&").filter((pair) => {
    const equals = (pair + "=").indexOf("=");
    const name = decode(pair.slice(0, equals)).toLowerCase();
    const table = EXTRA_NAMES.has(name)
      ? extras
      : NAMES.has(name) && parameters;
    if (!table) return true;
    const value = decode(pair.slice(equals + 1));
    // `release=v2` is the application's own.
    if (name === "release" && !isTrue(value)) return true;
    if (!table.get(name)?.push(value)) table.set(name, [value]);
    return name === "release" || table === extras;
  });
  const query = others.length > 0 ? "?" + others.join("&") : "";
  return { url: url.slice(0, start) + query, parameters, extras };
}

/** Whether `url` could hold a parameter of the protocol. Cheap, and rarely wrong. */
export function mayBeCall(url: string): boolean {
  return /[?&](?:maxpackets|packet|requestid|getresponse|splitkey|[^=&]*%)/i
    .test(url);
}

/** Whether a request with this query belongs to the protocol. */
export function isCall({ parameters }: Query): boolean {
  return parameters.has("maxpackets") || parameters.has("packet") ||
    parameters.has("requestid") || wantsResponse(parameters) ||
    wantsRelease(parameters);
}

/** Reads the `splitKey`. Throws a 400 if it is malformed. */
export function parseKey(query: Query): string | undefined {
  const key = single(query, "splitKey");
  if (key === undefined || /^[\w.~-]{16,64}$/.test(key)) return key;
  throw malformed("splitKey must be 16 to 64 URL-safe characters");
}

/** Reads what a call asks for. Throws a 400 that names a bad parameter. */
export function parseCall(query: Query, mayBeOpen: boolean): Call {
  if (wantsRelease(query.parameters)) {
    const responseId = asCount(query.parameters.get("responseid")?.[0]);
    return { kind: "release", responseId };
  }
  const index = integer(query, "packet");
  if (wantsResponse(query.parameters)) {
    const responseId = integer(query, "responseId") ?? 0;
    const kind = responseId === -1 && extra(query, "splitAsk");
    if (kind === "status" || kind === "resume") return { kind };
    if (kind === "list") {
      return { kind, index: Math.min(Math.max(index ?? 0, 0), 2 ** 31) };
    }
    const asked = extra(query, "splitRun");
    const batch = /^[1-9]\d*$/.test(asked ?? "") ? Number(asked) : undefined;
    return { kind: "response", index: index ?? 0, responseId, batch };
  }
  const word = mayBeOpen && single(query, "maxPackets");
  const count = word === "open" || word === "end"
    ? Infinity
    // A number with too many digits parses as Infinity, which must not pass for an open count.
    : clamp(integer(query, "maxPackets"));
  const requestId = integer(query, "requestId");
  if (count !== undefined && count < 1) {
    throw malformed("maxPackets must be at least 1");
  }
  if (requestId === undefined && count === undefined) {
    throw malformed("packet needs maxPackets or requestId beside it");
  }
  if (requestId !== undefined && index === undefined) {
    throw malformed("requestId needs packet beside it");
  }
  if (word === "end") {
    if (requestId !== undefined && index! > 0) {
      return { kind: "seal", requestId, count: clamp(index)! };
    }
    throw malformed("maxPackets=end needs requestId, and the count as packet");
  }
  const call = { kind: "packet", index: index ?? 0, requestId, count } as const;
  const offset = asCount(extra(query, "splitOffset"));
  // The index before the size tells this from an application's own parameter.
  const [, at, bytes] = /^(\d+)~(\d+)$/.exec(extra(query, "splitSize") ?? "") ??
    [];
  const size = Number(at) === call.index ? asCount(bytes) : undefined;
  if (requestId !== undefined) return { ...call, offset, size };
  if (word !== "open") return call;
  const requestLength = asCount(extra(query, "splitLength"));
  return { ...call, offset, size, requestLength };
}

/** The URL without the extra parameters that `call` was read from, as its closing call will have it. */
export function withoutExtras(url: string, call: PacketCall): string {
  for (const [name] of extrasOf(call)) {
    url = url.replace(
      new RegExp(`^(.*)([?&])${name}=[\\d~]+(?:&(.*))?$`, "i"),
      (_, before, sign, after) =>
        after === undefined ? before : before + sign + after,
    );
  }
  return url;
}

/** The URL that makes `call` for the transfer with `key`. */
export function formatCall(url: string, call: Call, key: string): string {
  const separator = url.includes("?") ? "&" : "?";
  return `${url}${separator}${queryOf(call)}&splitKey=${key}`;
}

function queryOf(call: Call): string {
  // With this prefix, even a server that does not know the call keeps it from its handler.
  const aside = "getResponse=true&responseId=-1";
  switch (call.kind) {
    case "release":
      return `getResponse=true&responseId=${
        call.responseId ?? -1
      }&release=true`;
    case "status":
    case "resume":
      return `${aside}&splitAsk=${call.kind}`;
    case "list":
      return `${aside}&splitAsk=list&packet=${call.index}`;
    case "seal":
      return `requestId=${call.requestId}&packet=${call.count}&maxPackets=end`;
    case "response":
      return `getResponse=true&responseId=${call.responseId}&packet=${call.index}` +
        (call.batch ? `&splitRun=${call.batch}` : "");
    case "packet":
      return [
        ...call.requestId === undefined ? [] : [["requestId", call.requestId]],
        ["packet", call.index],
        ["maxPackets", call.count === Infinity ? "open" : call.count],
        ...extrasOf(call),
      ].map((pair) => pair.join("=")).join("&");
  }
}

/** The extra parameters that a packet's call has, as names and values. */
function extrasOf(
  { index, offset, requestLength, size }: PacketCall,
): [string, unknown][] {
  return Object.entries({
    splitOffset: offset,
    splitLength: requestLength,
    splitSize: size === undefined ? undefined : `${index}~${size}`,
  }).filter(([, value]) => value !== undefined);
}

function wantsResponse(parameters: Query["parameters"]): boolean {
  return parameters.get("getresponse")?.some(isTrue) ?? false;
}

function wantsRelease(parameters: Query["parameters"]): boolean {
  return parameters.has("release") && parameters.has("splitkey");
}

function isTrue(value: string): boolean {
  return value.toLowerCase() === "true";
}

function decode(text: string): string {
  try {
    return text.includes("%") ? decodeURIComponent(text) : text;
  } catch {
    return text;
  }
}

function single({ parameters }: Query, name: string): string | undefined {
  const values = parameters.get(name.toLowerCase());
  if (values?.some((value) => value !== values[0])) {
    throw malformed(`${name} is given twice with different values`);
  }
  return values?.[0];
}

/** A client adds its parameters after the application's, so the last one counts. */
function extra(
  { extras, parameters }: Query,
  name: string,
): string | undefined {
  return parameters.has("splitkey")
    ? extras.get(name.toLowerCase())?.at(-1)
    : undefined;
}

function integer(query: Query, name: string): number | undefined {
  const text = single(query, name);
  if (text === undefined) return undefined;
  if (/^[+-]?\d+$/.test(text)) return Number(text);
  throw malformed(`${name} must be a whole number`);
}

function asCount(text = ""): number | undefined {
  return /^\d{1,15}$/.test(text) ? Number(text) : undefined;
}

function clamp(number: number | undefined): number | undefined {
  return number && Math.min(number, Number.MAX_SAFE_INTEGER);
}

function malformed(problem: string): SplitError {
  return new SplitError(`Parameter ${problem}`, { status: 400 });
}
