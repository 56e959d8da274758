// The wire format, from server to client: JSON envelopes.
import { fromBase64, toBase64 } from "../../internal/bytes.ts";
import type { RequestPrint } from "../../engine/fingerprint.ts";
import { readJsonString, writeJsonString } from "./json_string.ts";

/** What a server says about itself in its keyed envelopes. */
export interface Announcement {
  limits?: {
    maxRequestBytes?: number;
    maxPackets?: number;
    maxStoredBytes?: number;
    maxOwnerBytes?: number;
    idleTimeoutMs?: number;
    /** Most calls that this client should have under way. Only a busy server gives it. */
    maxCalls?: number;
  };
  offers?: {
    /** Most packets in one raw reply. */
    run?: number;
    /** Whether it replies to status calls. */
    status?: boolean;
    /** Whether it takes requests with an open count, and lets them be resumed. */
    resume?: boolean;
    /** Whether it can use each packet's offset, to keep the request in one file. */
    offset?: boolean;
    /** Whether it checks each packet against the size that its call tells. */
    size?: boolean;
    /** Whether it may refuse a request by its opening packet. */
    screen?: boolean;
  };
}

/** The JSON of a reply. From `keyed` on, the fields are the keyed extension's. */
export interface Envelope<Packet = Uint8Array | string> extends Announcement {
  status:
    | "incomplete"
    | "success"
    | "released"
    | "error"
    // Only a status call gets these.
    | "receiving"
    | "running"
    | "unknown";
  message?: string;
  id?: number;
  currentPacket?: number;
  maxPackets?: number;
  packet?: Packet;
  keyed?: true;
  httpStatus?: number;
  headers?: [string, string][];
  encoding?: "base64";
  /** Each packet that is on its way in, with the time since its last byte. */
  arriving?: [index: number, quietMs: number][];
  /** How many packets the server holds of a request that is resumed. */
  heldPackets?: number;
  /** Those of them whose indexes the call asked about. */
  held?: [index: number, length: number, fingerprint?: string | null][];
  /** The fingerprint of the request that an answer belongs to, if its key can resume. */
  request?: RequestPrint;
  /**
   * An answer that is not stored, with its body in base64. Beside an `id` the
   * request is kept for another run, and without one it was refused.
   */
  answer?: { httpStatus: number; headers: [string, string][]; body: string };
}

const ENVELOPE_HEADERS: [string, string][] = [
  ["content-type", "application/json"],
  ["cache-control", "no-store"],
];
const STATES = ["receiving", "running", "unknown"];
const PACKET_FIELD = ',"packet":"';
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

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
      : status === "error"
      ? typeof message === "string"
      : STATES.includes(status) && envelope.keyed === true;
    return valid ? envelope : undefined;
  } catch {
    return undefined;
  }
}

/** Whether the envelope says that its request is whole, and awaits another run. */
export function isKeptReply({ answer, id }: Envelope): boolean {
  return answer !== undefined && Number.isSafeInteger(id);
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
