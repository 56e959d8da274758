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
interface Sample {
  /** Its bytes. */
  bytes: Uint8Array;
  /** Whether there are no more. */
  whole: boolean;
}

/** `"either"` is a valid encoding that may itself be the content: a `.gz` file. */
type CodingVerdict = "encoded" | "decoded" | "either";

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
  if (isRecognisable(coding)) return labelWith({ headers, url }, coding, body);
}

/** The label of a body whose last coding is `coding`. */
export function labelWith(
  { headers, url }: { headers: Headers; url?: string },
  coding: string,
  body?: ReadableStream<Uint8Array>,
): Label {
  const length = headers.get("content-length") ?? "";
  return {
    coding,
    // `new Response(r.body, r)` loses the URL, but keeps the server's Date.
    origin: url ? "fetched" : headers.has("date") ? "copied" : "made",
    byteStream: !body || runtime.startsWith("Bun") || isByteStream(body),
    length: /^\d+$/.test(length) ? Number(length) : undefined,
    type: headers.get("content-type") ?? "",
  };
}

/** Says whether a body still has its coding. Damaged data is `"encoded"`, so that decoding it fails. */
export async function judgeCoding(
  label: Label,
  sample: Sample,
): Promise<CodingVerdict> {
  const { coding, origin, length, type } = label;
  const { bytes, whole } = sample;
  if (bytes.length === 0 || lacksSignature(coding, bytes)) return "decoded";
  if (!isRecognisable(coding)) return "encoded";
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
  if (!SIGNATURES.has(coding) && !await decodes(coding, sample)) {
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

/** Whether the start of a long body shows by itself that it is not in `coding`. */
export function isPlain(coding: string, sample: Sample): boolean {
  return lacksSignature(coding, sample.bytes) || isText(sample);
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

/** zstd cannot be undone here, but is known by its first bytes. */
function isRecognisable(coding: string): boolean {
  return formatOf(coding) !== undefined || SIGNATURES.has(coding);
}

function lacksSignature(coding: string, bytes: Uint8Array): boolean {
  return SIGNATURES.get(coding)?.some((byte, at) => bytes[at] !== byte) ??
    false;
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
    // The message is compared, because workerd copies an error in its streams.
    return (error as Error)?.message === ranOut.message;
  } finally {
    reader.cancel().catch(ignore);
  }
}
