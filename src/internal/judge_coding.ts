// Whether a response's body still has its Content-Encoding. `fetch` undoes some
// codings and keeps the header; which ones depends on the runtime and on the
// request. No property tells, so the verdict rests on the bytes.
import { isByteStream } from "./bytes.ts";
import { decompress, type Format, formatOf } from "./decompress.ts";
import { ignore } from "./errors.ts";
import { codingOf } from "./http.ts";

/** What a response says of its encoded body. */
export interface Label {
  /** The coding that was applied last. */
  coding: string;
  /** `"copied"` has the headers of a fetched response, and perhaps its body. */
  origin: "made" | "copied" | "fetched";
  /** Whether the body is of the kind that `fetch` gives. On Bun, any may be. */
  byteStream: boolean;
  /** The Content-Length, which counts encoded bytes. */
  length: number | undefined;
  /** The Content-Type. */
  type: string;
}

/** The start of a body. */
export interface Sample {
  /** Its bytes. */
  bytes: Uint8Array;
  /** Whether there are no more. */
  whole: boolean;
}

/** `"either"` is a valid encoding that may itself be the content: a `.gz` file. */
export type Verdict = "encoded" | "decoded" | "either";

const SIGNATURES = new Map([
  ["gzip", [0x1f, 0x8b]],
  ["x-gzip", [0x1f, 0x8b]],
  ["zstd", [0x28, 0xb5, 0x2f, 0xfd]],
]);
const FILE_TYPES: Record<string, RegExp> = {
  gzip: /gzip|gtar|tgz/i,
  deflate: /zlib/i,
  br: /brotli/i,
  zstd: /zstd/i,
};
const VAGUE_TYPE = /^$|octet-stream/i;
const TEXT_SAMPLE = 65_536;
const runtime = globalThis.navigator?.userAgent ?? "";

/** Bytes that inflate by this much without an error are no accident. */
const CONVINCING_GROWTH = 65_536;

/** Gives nothing if there is no coding to judge. The body must not be locked. */
export function labelOf(response: Response): Label | undefined {
  const { headers, body, status, url } = response;
  const coding = codingOf(headers)?.split(",").at(-1)?.trim();
  // A range of an encoded body cannot be decoded alone.
  if (!coding || !body || status === 206) return;
  if (!formatOf(coding) && !SIGNATURES.has(coding)) return;
  const length = headers.get("content-length") ?? "";
  return {
    coding,
    // `new Response(r.body, r)` loses the URL, but keeps the server's Date.
    origin: url ? "fetched" : headers.has("date") ? "copied" : "made",
    byteStream: runtime.startsWith("Bun") || isByteStream(body),
    length: /^\d+$/.test(length) ? Number(length) : undefined,
    type: headers.get("content-type") ?? "",
  };
}

/** Damaged data is `"encoded"`, so that decoding it fails. */
export async function judgeCoding(
  label: Label,
  sample: Sample,
): Promise<Verdict> {
  const { coding, origin, length, type } = label;
  const { bytes, whole } = sample;
  const signature = SIGNATURES.get(coding);
  if (signature?.some((byte, at) => bytes[at] !== byte)) return "decoded";
  if (origin === "made") {
    return isText(sample) && !(whole && await decodes(coding, sample))
      ? "decoded"
      : "encoded";
  }
  const sameLength = whole && bytes.length === length;
  const otherLength = length !== undefined &&
    (whole ? !sameLength : bytes.length > length);
  if (origin === "fetched" && otherLength) return "decoded";
  if (!sameLength && isText(sample)) return "decoded";
  if (!otherLength && isLeftAlone(coding)) return "encoded";
  if (!signature && !await decodes(coding, sample)) {
    const damaged = sameLength
      ? !isText(sample)
      : !otherLength && coding === "deflate" && hasZlibHeader(bytes);
    return damaged ? "encoded" : "decoded";
  }
  // A handler that compresses what it fetched gives a plain stream.
  if (sameLength || (origin === "copied" && !label.byteStream)) {
    return "encoded";
  }
  const namesFormat = FILE_TYPES[coding.replace("x-", "")].test(type);
  if (otherLength || namesFormat) return "decoded";
  return VAGUE_TYPE.test(type) ? "either" : "encoded";
}

/** The format of a body in `coding`. Some servers send deflate without its wrapper. */
export function formatOfBody(
  coding: string,
  start: Uint8Array,
): Format | undefined {
  return coding === "deflate" && !hasZlibHeader(start)
    ? "deflate-raw"
    : formatOf(coding);
}

/** Removes the headers that hold only for the encoded bytes. */
export function dropEncodedFields(headers: Headers): void {
  for (
    const name of [
      "content-encoding",
      "content-digest",
      "repr-digest",
      "digest",
      "content-md5",
    ]
  ) headers.delete(name);
  if (!headers.get("etag")?.startsWith("W/")) headers.delete("etag");
}

/** The `fetch` of Deno and of workerd undoes only gzip and Brotli. */
function isLeftAlone(coding: string): boolean {
  return coding !== "gzip" && coding !== "br" &&
    /^(Deno|Cloudflare-Workers)/.test(runtime);
}

function hasZlibHeader([method, flags]: Uint8Array): boolean {
  return (method & 0x8f) === 8 && (method * 256 + flags) % 31 === 0;
}

/** Compressed data is as good as never UTF-8 without control characters. */
function isText({ bytes, whole }: Sample): boolean {
  const start = bytes.subarray(0, TEXT_SAMPLE);
  if (start.some((byte) => byte < 9 || (byte > 13 && byte < 32))) return false;
  try {
    const stream = !whole || start.length < bytes.length;
    new TextDecoder("utf-8", { fatal: true }).decode(start, { stream });
    return true;
  } catch {
    return false;
  }
}

/** Whether the sample is valid in `coding`, as far as it goes. */
async function decodes(
  coding: string,
  { bytes, whole }: Sample,
): Promise<boolean> {
  const ranOut = new Error("The sample has ended");
  let at = 0;
  const input = new ReadableStream<Uint8Array>({
    pull(controller) {
      if (at < bytes.length) controller.enqueue(bytes.slice(at, at += 2048));
      else if (whole) controller.close();
      else throw ranOut;
    },
  }, { highWaterMark: 0 });
  const reader = decompress(input, formatOfBody(coding, bytes)!).getReader();
  try {
    for (let size = 0; size < at + CONVINCING_GROWTH;) {
      const { value } = await reader.read();
      if (!value) break;
      size += value.length;
    }
    return true;
  } catch (error) {
    // Not by identity: workerd copies an error that passes through its streams.
    return (error as Error)?.message === ranOut.message;
  } finally {
    reader.cancel().catch(ignore);
  }
}
