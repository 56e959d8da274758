// Reads a `.zsync` file: lines of text, an empty line, and a record per block.
// The format is SPEC.md in https://github.com/cph6/zsync.
import { printable } from "../../internal/printable.ts";

/** The size of the largest index that is read. */
export const MAX_INDEX_BYTES = 256 * 2 ** 20;
/** The most blocks that an index may have. The scan's tables grow with them. */
export const MAX_BLOCKS = 2 ** 24;
const MIN_BLOCK_SIZE = 16;
const MAX_BLOCK_SIZE = 2 ** 24;
const MAX_HEADER_BYTES = 2 ** 20;

/** What an index says about a file. */
export interface BlockIndex {
  /** The file's size in bytes. */
  length: number;
  blockSize: number;
  blockCount: number;
  /** The hash of the whole file. The algorithm has its name in node:crypto. */
  fileHash: { algorithm: string; digest: Uint8Array } | undefined;
  /** The hash of each block, by its name in node:crypto. */
  blockHash: string;
  /** How many neighbours' rolling sums it takes to tell a likely match. */
  matchesInRow: number;
  /** How many of a rolling sum's last bytes a record keeps. */
  sumBytes: number;
  /** How many of a hash's first bytes a record keeps. */
  hashBytes: number;
  /** For each block, its rolling sum and then its hash. */
  records: Uint8Array;
}

const BLOCK_HASH_BYTES = new Map([["md4", 16], ["md5", 16], ["sha224", 28]]);
/** The hashes of a whole file, strongest first. */
const FILE_HASH_BYTES = new Map([["sha256", 32], ["sha1", 20]]);
const GZIP_FIELDS = ["z-url", "z-map2", "z-filename", "recompress"];
const SINGLE_FIELDS = [
  "length",
  "blocksize",
  "hash-lengths",
  "strong-hash-algorithm",
];
const KNOWN_FIELDS = [
  ...SINGLE_FIELDS,
  ...["zsync", "min-version", "safe", "filename", "mtime", "url"],
  ...["sha-1", "file-hash"],
];

/** The values of each header field, by its name in lower case. */
type Fields = Map<string, string[]>;

/** Says what a block size must be, if `size` is not that. */
export function blockSizeFault(size: number): string | undefined {
  if (size >= MIN_BLOCK_SIZE && size <= MAX_BLOCK_SIZE) {
    if ((size & (size - 1)) === 0) return undefined;
  }
  return `must be a power of two from ${MIN_BLOCK_SIZE} to ${MAX_BLOCK_SIZE}`;
}

/** Reads an index of zsync 0.6 or 0.7, or throws an Error that says why not. The result shares `bytes`. */
export function parseIndex(bytes: Uint8Array): BlockIndex {
  if (bytes.length > MAX_INDEX_BYTES) {
    refuse(`is larger than ${MAX_INDEX_BYTES} bytes`);
  }
  const { fields, end } = readHeader(bytes);
  const length = wholeNumber(fields, "Length");
  const blockSize = wholeNumber(fields, "Blocksize");
  const fault = blockSizeFault(blockSize);
  if (fault) refuse(`has a Blocksize of ${blockSize}, which ${fault}`);
  const blockCount = Math.ceil(length / blockSize);
  if (blockCount > MAX_BLOCKS) {
    refuse(`has ${blockCount} blocks, and the limit is ${MAX_BLOCKS}`);
  }
  const layout = recordLayout(fields);
  const records = bytes.subarray(end);
  const expected = blockCount * (layout.sumBytes + layout.hashBytes);
  if (records.length !== expected) {
    refuse(
      `has ${records.length} bytes of checksums, ` +
        `but its ${blockCount} blocks need ${expected}`,
    );
  }
  const fileHash = strongestFileHash(fields);
  return { length, blockSize, blockCount, fileHash, ...layout, records };
}

function readHeader(bytes: Uint8Array): { fields: Fields; end: number } {
  const decoder = new TextDecoder();
  const head = bytes.subarray(0, MAX_HEADER_BYTES);
  if (decoder.decode(head.subarray(0, 6)) !== "zsync:") {
    refuse('does not start with "zsync:"');
  }
  const fields: Fields = new Map();
  for (let start = 0;;) {
    const end = head.indexOf(0x0a, start) + 1;
    if (end === 0) refuse("has a header that does not end");
    const line = decoder.decode(head.subarray(start, end)).trim();
    if (line === "") {
      checkFields(fields);
      return { fields, end };
    }
    const colon = line.indexOf(":");
    if (colon < 1) refuse(`has a line that is no header: ${quote(line)}`);
    const name = line.slice(0, colon).toLowerCase();
    // This cannot wait for the header's end, since binary data follows Z-Map2.
    if (GZIP_FIELDS.includes(name)) {
      refuse("is for looking inside a gzip file, which is not supported");
    }
    if (!fields.has(name)) fields.set(name, []);
    fields.get(name)!.push(line.slice(colon + 1).trim());
    start = end;
  }
}

function checkFields(fields: Fields): void {
  if (fields.get("zsync")![0] === "0.0.4") {
    refuse("is from zsync 0.0.4, whose format is not supported");
  }
  // An unknown field may change what the records mean, unless Safe lists it.
  const safe = new Set(fields.get("safe")?.join().toLowerCase().split(/[\s,]/));
  for (const [name, values] of fields) {
    if (!KNOWN_FIELDS.includes(name) && !safe.has(name)) {
      refuse(`needs the unknown header ${quote(name)}`);
    }
    if (SINGLE_FIELDS.includes(name) && new Set(values).size > 1) {
      refuse(`has different values for ${quote(name)}`);
    }
  }
}

function wholeNumber(fields: Fields, name: string): number {
  const text = fields.get(name.toLowerCase())?.[0] ?? refuse(`has no ${name}`);
  if (/^\d+$/.test(text) && Number.isSafeInteger(+text)) return +text;
  refuse(`has an impossible ${name}: ${quote(text)}`);
}

function recordLayout(fields: Fields) {
  const hashName = fields.get("strong-hash-algorithm")?.[0] ?? "MD4";
  const blockHash = cryptoName(hashName);
  const fullBytes = BLOCK_HASH_BYTES.get(blockHash) ??
    refuse(`has the unknown block hash ${quote(hashName)}`);
  const text = fields.get("hash-lengths")?.[0] ?? `1,4,${fullBytes}`;
  const [, matchesInRow, sumBytes, hashBytes = 0] =
    /^([12]), *([1-4]), *(\d+)$/.exec(text)?.map(Number) ?? [];
  if (hashBytes < 1 || hashBytes > fullBytes) {
    refuse(`has impossible Hash-Lengths: ${quote(text)}`);
  }
  return { blockHash, matchesInRow, sumBytes, hashBytes };
}

function strongestFileHash(fields: Fields): BlockIndex["fileHash"] {
  const claims = [
    ...fields.get("file-hash") ?? [],
    ...fields.get("sha-1")?.map((hex) => `SHA-1:${hex}`) ?? [],
  ].map((claim) => claim.split(":"));
  for (const [algorithm, size] of FILE_HASH_BYTES) {
    const claim = claims.find(([name]) => cryptoName(name) === algorithm);
    if (!claim) continue;
    const hex = claim.slice(1).join(":").trim();
    if (hex.length !== 2 * size || /[^\da-f]/i.test(hex)) {
      refuse(`has an impossible ${algorithm} for the file: ${quote(hex)}`);
    }
    const digest = Uint8Array.from(hex.match(/../g)!, (x) => parseInt(x, 16));
    return { algorithm, digest };
  }
}

function cryptoName(name: string): string {
  return name.toLowerCase().replace("-", "");
}

function quote(text: string): string {
  return `"${printable(text.slice(0, 70))}"`;
}

function refuse(reason: string): never {
  throw new Error(`The index ${reason}`);
}
