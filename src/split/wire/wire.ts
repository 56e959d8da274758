// The wire format: query parameters one way, JSON envelopes the other.
// docs/protocol.md describes it for people who write a client.
import { fromBase64, toBase64 } from "../../internal/bytes.ts";
import { SplitError } from "../error.ts";
import { readJsonString, writeJsonString } from "./json_string.ts";

/** The protocol's parameters in a URL, and the URL without them. */
export interface Query {
  url: string;
  /** Values by lower-case name. */
  parameters: Map<string, string[]>;
}

/** What a call asks for. */
export type Call =
  | { kind: "packet"; index: number; requestId?: number; count?: number }
  | { kind: "response"; index: number; responseId: number }
  | { kind: "release" };

/** The JSON of every reply. The last four fields are the keyed extension's. */
export interface Envelope<Packet = Uint8Array | string> {
  status: "incomplete" | "success" | "released" | "error";
  message?: string;
  id?: number;
  currentPacket?: number;
  maxPackets?: number;
  packet?: Packet;
  keyed?: true;
  httpStatus?: number;
  headers?: [string, string][];
  encoding?: "base64";
}

const NAMES = new Set([
  "maxpackets",
  "packet",
  "requestid",
  "getresponse",
  "responseid",
  "splitkey",
  "release",
]);
const ENVELOPE_HEADERS: [string, string][] = [
  ["content-type", "application/json"],
  ["cache-control", "no-store"],
];
const PACKET_FIELD = ',"packet":"';
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** Takes the protocol's parameters out of `url`, and changes no other byte. */
export function splitQuery(url: string): Query {
  const parameters = new Map<string, string[]>();
  const start = url.indexOf("?");
  if (start < 0) return { url, parameters };
  const others = url.slice(start + 1).split("&").filter((pair) => {
    const equals = (pair + "=").indexOf("=");
    const name = decode(pair.slice(0, equals)).toLowerCase();
    if (!NAMES.has(name)) return true;
    const value = decode(pair.slice(equals + 1));
    // `release=v2` is the application's own.
    if (name === "release" && !isTrue(value)) return true;
    if (!parameters.get(name)?.push(value)) parameters.set(name, [value]);
    return name === "release";
  });
  const query = others.length > 0 ? "?" + others.join("&") : "";
  return { url: url.slice(0, start) + query, parameters };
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
export function parseCall(query: Query): Call {
  if (wantsRelease(query.parameters)) return { kind: "release" };
  const index = integer(query, "packet");
  if (wantsResponse(query.parameters)) {
    const responseId = integer(query, "responseId") ?? 0;
    return { kind: "response", index: index ?? 0, responseId };
  }
  const count = integer(query, "maxPackets");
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
  return { kind: "packet", index: index ?? 0, requestId, count };
}

/** The URL that makes `call` for the transfer with `key`. */
export function formatCall(url: string, call: Call, key: string): string {
  const query = call.kind === "release"
    // A server that knows no `release` still keeps this from its handler.
    ? "getResponse=true&responseId=-1&release=true"
    : call.kind === "response"
    ? `getResponse=true&responseId=${call.responseId}&packet=${call.index}`
    : call.requestId === undefined
    ? `packet=${call.index}&maxPackets=${call.count}`
    : `requestId=${call.requestId}&packet=${call.index}&maxPackets=${call.count}`;
  return `${url}${url.includes("?") ? "&" : "?"}${query}&splitKey=${key}`;
}

/** Writes an envelope. A packet must be UTF-8 unless `encoding` is set. */
export function formatEnvelope(
  envelope: Envelope<Uint8Array>,
  status = 200,
): Response {
  const headers = status === 503
    ? [...ENVELOPE_HEADERS, ["retry-after", "1"]]
    : ENVELOPE_HEADERS;
  const { packet, encoding } = envelope;
  const json = JSON.stringify({ ...envelope, packet: packet && "" });
  if (!packet) return new Response(json, { status, headers });
  const gap = json.indexOf(PACKET_FIELD) + PACKET_FIELD.length;
  const [before, after] = [json.slice(0, gap), json.slice(gap)];
  const body = encoding
    ? before + toBase64(packet) + after
    : writeJsonString(before, packet, after) ??
      JSON.stringify({ ...envelope, packet: decoder.decode(packet) });
  return new Response(body, { status, headers });
}

/**
 * Reads an envelope, or gives nothing if `body` is none. The packet comes as
 * bytes, or as a string if it may hold half a surrogate pair.
 */
export function parseEnvelope(body: Uint8Array): Envelope | undefined {
  try {
    const envelope = parseJson(body);
    const { status, id, maxPackets, packet, message } = envelope;
    if (envelope.encoding === "base64") {
      const text = typeof packet === "string" ? packet : decoder.decode(packet);
      envelope.packet = fromBase64(text);
    }
    const valid = status === "success"
      ? Number.isSafeInteger(id) && Number.isSafeInteger(maxPackets) &&
        (typeof packet === "string" || packet instanceof Uint8Array)
      : status === "incomplete"
      ? Number.isSafeInteger(id)
      : status === "error" && typeof message === "string";
    return valid ? envelope : undefined;
  } catch {
    return undefined;
  }
}

/** Like `JSON.parse`, but where it can, the packet never becomes a string. */
function parseJson(body: Uint8Array): Envelope {
  const opening = String.fromCharCode(...body.subarray(0, 128));
  const field = opening.indexOf(PACKET_FIELD);
  const start = field + PACKET_FIELD.length;
  const packet = field < 0 ? undefined : readJsonString(body, start);
  if (!packet) return JSON.parse(decoder.decode(body).trimStart());
  const rest = decoder.decode(body.subarray(packet.end));
  const envelope: Envelope = JSON.parse(opening.slice(0, start) + rest);
  envelope.packet = packet.bytes;
  return envelope;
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

function integer(query: Query, name: string): number | undefined {
  const text = single(query, name);
  if (text === undefined) return undefined;
  if (/^[+-]?\d+$/.test(text)) return Number(text);
  throw malformed(`${name} must be a whole number`);
}

function malformed(problem: string): SplitError {
  return new SplitError(`Parameter ${problem}`, { status: 400 });
}
