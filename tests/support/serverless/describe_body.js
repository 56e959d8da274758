/** Gives the length and the FNV-1a hash of some chunks. A Worker has no `node:crypto` by default. */
export async function describeBody(chunks) {
  let [length, hash] = [0, 0x811c9dc5 | 0];
  for await (const chunk of chunks) {
    length += chunk.length;
    hash = hashOn(hash, chunk);
  }
  return `${length} bytes, hash ${hash >>> 0}`;
}

function hashOn(hash, bytes) {
  for (let at = 0; at < bytes.length; at++) {
    hash = Math.imul(hash ^ bytes[at], 0x01000193);
  }
  return hash;
}
