// MD4 (RFC 1320), which Web Crypto and Node's crypto both lack.

const words = new Int32Array(16);
const state = new Int32Array(4);
const tail = new Uint8Array(128);
const tailView = new DataView(tail.buffer);

/** Writes the 16 bytes of the MD4 of `bytes` to `output` at `offset`. */
export function md4(bytes: Uint8Array, output: DataView, offset: number): void {
  state.set([0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476]);
  const rest = bytes.length % 64;
  const whole = bytes.length - rest;
  absorb(new DataView(bytes.buffer, bytes.byteOffset), whole);
  const tailSize = rest < 56 ? 64 : 128;
  tail.fill(0).set(bytes.subarray(whole));
  tail[rest] = 0x80;
  tailView.setBigUint64(tailSize - 8, BigInt(bytes.length * 8), true);
  absorb(tailView, tailSize);
  for (let i = 0; i < 4; i++) output.setInt32(offset + 4 * i, state[i], true);
}

function absorb(view: DataView, length: number): void {
  for (let at = 0; at < length; at += 64) {
    for (let i = 0; i < 16; i++) words[i] = view.getInt32(at + 4 * i, true);
    let a = state[0], b = state[1], c = state[2], d = state[3];
    for (let i = 0; i < 16; i += 4) {
      a = rotate(a + (d ^ b & (c ^ d)) + words[i], 3);
      d = rotate(d + (c ^ a & (b ^ c)) + words[i + 1], 7);
      c = rotate(c + (b ^ d & (a ^ b)) + words[i + 2], 11);
      b = rotate(b + (a ^ c & (d ^ a)) + words[i + 3], 19);
    }
    for (let i = 0; i < 4; i++) {
      a = rotate(a + (b & c | d & (b | c)) + words[i] + 0x5a827999, 3);
      d = rotate(d + (a & b | c & (a | b)) + words[i + 4] + 0x5a827999, 5);
      c = rotate(c + (d & a | b & (d | a)) + words[i + 8] + 0x5a827999, 9);
      b = rotate(b + (c & d | a & (c | d)) + words[i + 12] + 0x5a827999, 13);
    }
    for (let turn = 0; turn < 4; turn++) {
      const i = turn >> 1 | (turn & 1) << 1;
      a = rotate(a + (b ^ c ^ d) + words[i] + 0x6ed9eba1, 3);
      d = rotate(d + (a ^ b ^ c) + words[i + 8] + 0x6ed9eba1, 9);
      c = rotate(c + (d ^ a ^ b) + words[i + 4] + 0x6ed9eba1, 11);
      b = rotate(b + (c ^ d ^ a) + words[i + 12] + 0x6ed9eba1, 15);
    }
    state[0] += a;
    state[1] += b;
    state[2] += c;
    state[3] += d;
  }
}

function rotate(word: number, bits: number): number {
  return word << bits | word >>> 32 - bits;
}
