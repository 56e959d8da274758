// The users of the crowd benchmark: `kind url users bytes`, where the kind is
// `split` or `tus`. All start at once. It prints the time and the failures.
import { Buffer } from "node:buffer";
import { Upload } from "tus-js-client";
import { splitFetch } from "../mod.ts";
import { randomBytes } from "../tests/support/bytes.js";

const [kind, url, users, bytes] = Deno.args;
const data = randomBytes(Number(bytes));
const body = new Blob([data]);

const SENDERS = {
  async split() {
    const response = await splitFetch(url, { method: "POST", body });
    const answer = await response.text();
    if (answer !== bytes) throw new Error(answer);
  },
  tus: () =>
    new Promise((onSuccess, onError) =>
      new Upload(Buffer.from(data.buffer), {
        endpoint: `${url}/files`,
        chunkSize: 1e6,
        onSuccess,
        onError,
      }).start()
    ),
};

const start = performance.now();
const outcomes = await Promise.allSettled(
  Array.from({ length: Number(users) }, SENDERS[kind]),
);
const ms = performance.now() - start;
const failures = outcomes.filter(({ reason }) => reason)
  .map(({ reason }) => reason.message);
console.log(JSON.stringify({ ms, failures }));
Deno.exit();
