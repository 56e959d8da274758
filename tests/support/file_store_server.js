// A server on a FileStore, for tests that kill it: `folder port log`.
// It logs each run, and answers with `answer` bytes that depend on the whole body.
import { createHash } from "node:crypto";
import { FileStore, withSplitRequests } from "../../mod.ts";
import { cut, randomBytes } from "./bytes.js";
import { sleep } from "./harness.js";

const [dir, port, logPath] = Deno.args;
const log = (entry) =>
  Deno.writeTextFileSync(logPath, `${JSON.stringify(entry)}\n`, {
    append: true,
  });

async function handler(request) {
  const name = request.headers.get("body-name");
  log({ name });
  const hash = createHash("sha256");
  for await (const chunk of request.body) hash.update(chunk);
  const digest = hash.digest("hex");
  log({ name, digest });
  await sleep(Number(request.headers.get("wait") ?? 20));
  const size = Number(new URL(request.url).searchParams.get("answer"));
  const answer = randomBytes(size, parseInt(digest.slice(0, 7), 16));
  return new Response(ReadableStream.from(cut(answer, 700_000)));
}

Deno.serve(
  { hostname: "127.0.0.1", port: Number(port) },
  withSplitRequests(handler, {
    store: new FileStore({ dir }),
    // So that the disk, and not this limit, is what fills.
    maxStoredBytes: 2 ** 30,
  }),
);
