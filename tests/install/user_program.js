// A user's program, for Deno and Node alike. installed.js copies it into an
// empty folder, and gives it the URLs of a split echo and of a file.
import assert from "node:assert";
import { Buffer } from "node:buffer";
import { closeSync, ftruncateSync, openSync, writeSync } from "node:fs";
import process from "node:process";
import {
  Message,
  partsAsResponses,
  RangeSaver,
  serveRanges,
  splitFetch,
  withSplitRequests,
} from "@piecewise/http";

const [echoUrl, fileUrl] = process.argv.slice(2);
const body = 'Zoë "😀"\n'.repeat(300_000);
const handler = withSplitRequests((request) => new Response(request.body));
let calls = 0;
const flaky = (url, init) =>
  ++calls === 2
    ? new Response(null, { status: 429 })
    : handler(new Request(url, init));
for (const send of [fetch, flaky]) {
  for (const bytes of [Buffer.from(body), Buffer.from(body, "utf16le")]) {
    const init = { method: "POST", body: bytes, fetch: send };
    const response = await splitFetch(echoUrl, init);
    assert.ok(bytes.equals(new Uint8Array(await response.arrayBuffer())));
  }
}

const fetchRanges = () =>
  fetch(fileUrl, { headers: { range: "bytes=0-9,500-599" } });
const descriptor = openSync("saved", "w");
let position = 0;
await new RangeSaver({
  seek: (offset) => position = offset,
  write(bytes) {
    const count = writeSync(descriptor, bytes, 0, bytes.length, position);
    position += count;
    return count;
  },
  truncate: (length) => ftruncateSync(descriptor, length),
}).save(await fetchRanges());
closeSync(descriptor);
console.log((await Message.from(await fetchRanges())).parts().length);

const request = new Request(fileUrl, { headers: { range: "bytes=0-0,2-3" } });
for await (
  const part of partsAsResponses(await serveRanges(request, new Blob([body])))
) {
  console.log(await part.text());
}
