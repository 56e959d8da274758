// Reads a 5 GiB part slowly, and prints the peak memory at a tenth and at the end.
import { assertEquals } from "@std/assert";
import { encodeMultipart, parseMultipart } from "../mod.ts";
import { sleep } from "../tests/support/harness.js";
import { memoryOf } from "./measure.js";

const CHUNKS = 81_920;

function* content() {
  for (let index = 0; index < CHUNKS; index++) {
    yield new Uint8Array(65_536).fill(65);
  }
}

const { contentType, body } = encodeMultipart([
  { body: ReadableStream.from(content()) },
]);
const headers = new Headers({ "content-type": contentType });
let [chunks, bytes, early] = [0, 0, 0];
for await (const part of parseMultipart({ headers, body })) {
  for await (const chunk of part.body) {
    bytes += chunk.length;
    if (++chunks % 32 === 0) await sleep(1);
    if (chunks === CHUNKS / 10) early = memoryOf().peak;
  }
}
assertEquals(bytes, CHUNKS * 65_536);
console.log(JSON.stringify([early, memoryOf().peak]));
