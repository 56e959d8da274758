// The users of the crowd benchmark: `kind url users bytes`, where the kind is
// `split`, `splitOnNode` or `tus`. All start at once. It prints the time and the failures.
import { Buffer } from "node:buffer";
import { request } from "node:http";
import { buffer } from "node:stream/consumers";
import { Upload } from "tus-js-client";
import { splitFetch } from "../mod.ts";
import { randomBytes } from "../tests/support/bytes.js";

const [kind, url, users, bytes] = Deno.args;
const data = randomBytes(Number(bytes));
const body = new Blob([data]);

/** A `fetch` on node:http, which tus-js-client uses too. */
const nodeFetch = (url, { method, headers, body, signal }) =>
  new Promise((resolve, reject) => {
    const options = { method, headers: Object.fromEntries(headers), signal };
    request(url, options, (reply) => {
      const { statusCode: status, headers } = reply;
      buffer(reply).then(
        (bytes) => resolve(new Response(bytes, { status, headers })),
        reject,
      );
    }).on("error", reject).end(body);
  });

async function split(init) {
  const response = await splitFetch(url, { method: "POST", ...init });
  const answer = await response.text();
  if (answer !== bytes) throw new Error(answer);
}

const SENDERS = {
  split: () => split({ body }),
  splitOnNode: () => split({ body: data, fetch: nodeFetch }),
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
