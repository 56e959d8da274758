// The checksum of stored bytes. Importing node:zlib would fail on workerd without a flag.

type Crc32 = (bytes: Uint8Array) => number;
type Host = {
  process?: { getBuiltinModule?(name: string): { crc32?: Crc32 } | undefined };
};

let chosen: Crc32 | undefined;

/** Gives the CRC-32 of `bytes`, by the runtime's own code if it has any. */
export function crc32(bytes: Uint8Array): number {
  chosen ??= (globalThis as Host).process?.getBuiltinModule?.("node:zlib")
    ?.crc32 ?? portableCrc32();
  return chosen(bytes);
}

/** Makes a function that computes CRC-32 from a table. */
export function portableCrc32(): Crc32 {
  const table = Int32Array.from({ length: 256 }, (_, value) => {
    for (let bit = 0; bit < 8; bit++) {
      value = value >>> 1 ^ (value & 1 ? 0xedb88320 : 0);
    }
    return value;
  });
  return (bytes) => {
    let crc = -1;
    for (let at = 0; at < bytes.length; at++) {
      crc = crc >>> 8 ^ table[(crc ^ bytes[at]) & 255];
    }
    return ~crc >>> 0;
  };
}
