// 600 users send 8 MB each at once, to our server and to @tus/server.
import { startServer, tempDir } from "../tests/support/process.js";
import { runClient } from "./files_workbench.js";
import { median, memoryOf, report, script } from "./measure.js";

const [USERS, BYTES, ROUNDS] = [600, 8e6, 3];
const ours = (dir) => script("crowd_server.js", dir);
const PEER = "@tus/server";
const PAIRS = {
  [PEER]: [(dir) => script("files_tus.js", "serve", dir), "tus"],
  "the tus client": [ours, "tus"],
  splitFetch: [ours, "split"],
  "splitFetch on node:http": [ours, "splitOnNode"],
};

async function play([server, kind]) {
  using dir = tempDir("/dev/shm");
  await using process = await startServer(server(dir.root));
  const result = await runClient(
    script("crowd_client.js", kind, process.url, USERS, BYTES),
  );
  return { ...result, peak: memoryOf(process.pid).peak };
}

const rounds = Object.fromEntries(Object.keys(PAIRS).map((name) => [name, []]));
for (let round = 0; round < ROUNDS; round++) {
  for (const name in PAIRS) rounds[name].push(await play(PAIRS[name]));
}

const timeOf = (name) => median(rounds[name].map(({ ms }) => ms));
for (const name in PAIRS) {
  const failures = rounds[name].flatMap(({ failures }) => failures);
  const peak = Math.max(...rounds[name].map(({ peak }) => peak));
  const isOurs = name !== PEER;
  report(`${name}: failed in ${ROUNDS} rounds`, failures.length, {
    detail: failures[0],
  });
  report(`${name}: time / ${PEER}'s`, timeOf(name) / timeOf(PEER), {
    atMost: isOurs ? 1.25 : undefined,
    detail: `${timeOf(name).toFixed(0)} ms`,
  });
  report(`${name}: server's highest peak, GB`, peak / 1e9, {
    atMost: isOurs ? 2 : undefined,
  });
}
