// The page of the browser benchmark. It takes one job at a time from its server,
// and sends the result with the call that asks for the next.
import { splitFetch } from "./client.js";

/** A `File` on disk, as a file picker would give. */
async function makeFile(size) {
  const folder = await navigator.storage.getDirectory();
  const handle = await folder.getFileHandle(`${size}`, { create: true });
  if ((await handle.getFile()).size === size) return handle.getFile();
  const block = crypto.getRandomValues(new Uint8Array(65_536));
  const mebibyte = new Blob(Array(16).fill(block));
  const writable = await handle.createWritable();
  for (let at = 0; at < size; at += mebibyte.size) {
    await writable.write(mebibyte);
  }
  await writable.close();
  return handle.getFile();
}

const SENDERS = {
  plain: fetch,
  split: splitFetch,
  resumable: (url, init) =>
    splitFetch(url, { ...init, resumeKey: crypto.randomUUID() }),
};

async function run({ sender, size }) {
  const body = await makeFile(size);
  const send = SENDERS[sender];
  const start = performance.now();
  const response = await send("/count", { method: "POST", body });
  return { bytes: await response.json(), ms: performance.now() - start };
}

for (let result = {};;) {
  const next = await fetch("/job", {
    method: "POST",
    body: JSON.stringify(result),
  });
  result = await run(await next.json())
    .catch((error) => ({ error: `${error}` }));
}
