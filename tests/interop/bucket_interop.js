// BucketStore on instances that share only a bucket, behind a cap of 4.5 MB.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { SplitError, splitFetch } from "../../mod.ts";
import { assertBytes, randomBytes, utf8 } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { client, draft, TUS } from "../support/resumable.js";
import { FAKE_KEY, fakeBucket } from "../support/fake_bucket.js";
import { describeBody } from "../support/serverless/describe_body.js";
import { denoHost, HOSTS } from "../support/serverless/hosts.js";
import { CAP, platform } from "../support/serverless/platform.js";
import { PATIENT, tusUpload } from "../support/tus.js";

const PIECE = 4e6;
const BYTES = randomBytes(9e6);
const DESCRIPTION = await describeBody([BYTES]);

/** Counts the handler's runs by path. A run waits for `onRun`, which may give a status. */
function startWitness() {
  const paths = [];
  const witness = serve(async ({ url }) => {
    paths.push(new URL(url).pathname);
    return new Response(null, { status: await witness.onRun?.() ?? 200 });
  });
  witness.runsOf = (path) => paths.filter((other) => other === path).length;
  return witness;
}

const send = (url, body, options) =>
  splitFetch(url, { method: "POST", body, packetSize: PIECE, ...options });

const answerOf = async (uploadUrl) =>
  (await client(TUS, uploadUrl).answer()).text;

/** Gives a function for the calls of one keyed request, which gives their envelopes. */
function keyedCalls(url) {
  const key = crypto.randomUUID();
  return async (query, body) =>
    (await fetch(`${url}?${query}&splitKey=${key}`, { method: "POST", body }))
      .json();
}

const atOnce = (count, call) =>
  Promise.all(Array.from({ length: count }, call));

const CHECKS = {
  async "splitFetch gets an echo, while instances are killed"(cloud, witness) {
    cloud.killEvery = 4;
    const reply = await send(`${cloud.url}/echo`, BYTES);
    assertBytes(await reply.bytes(), BYTES);
    assertEquals(witness.runsOf("/echo"), 1);
    assert(cloud.kills > 0);
  },

  async "tus-js-client uploads, while instances are killed"(cloud, witness) {
    for (const protocol of ["tus-v1", "ietf-draft-05"]) {
      cloud.killEvery = protocol === "tus-v1" ? 3 : Infinity;
      let last;
      const { url } = await tusUpload(`${cloud.url}/${protocol}`, BYTES, {
        protocol,
        chunkSize: PIECE,
        onAfterResponse: (_, reply) => void (last = reply.getBody()),
      });
      assertEquals(
        protocol === "tus-v1" ? await answerOf(url) : last,
        DESCRIPTION,
      );
      assertEquals(witness.runsOf(`/${protocol}`), 1);
    }
    assert(cloud.kills > 0);
  },

  async "splitFetch resumes without sending a packet again"(cloud, witness) {
    const resumeKey = crypto.randomUUID();
    const stop = new AbortController();
    let sent = 0;
    const attempt = (signal) =>
      send(`${cloud.url}/resumed`, BYTES, {
        resumeKey,
        signal,
        concurrency: 1,
        async fetch(url, init) {
          if (signal && sent >= 2 * PIECE) stop.abort();
          const reply = await fetch(url, init);
          sent += init.body?.size ?? init.body?.length ?? 0;
          return reply;
        },
      });
    await assertRejects(() => attempt(stop.signal));
    assertEquals(await (await attempt()).text(), DESCRIPTION);
    assertEquals([sent, witness.runsOf("/resumed")], [BYTES.length, 1]);
  },

  async "copies of the last packet run the handler once"({ url }, witness) {
    const call = keyedCalls(`${url}/copies`);
    const { id } = await call("maxPackets=2", "a");
    const replies = await atOnce(
      9,
      () => call(`requestId=${id}&packet=1`, "b"),
    );
    const expected = await describeBody([utf8("ab")]);
    assertEquals(replies.map(({ packet }) => packet), Array(9).fill(expected));
    assertEquals(witness.runsOf("/copies"), 1);
  },

  async "packets that arrive together run the handler once"({ url }, witness) {
    const expected = await describeBody([utf8("0123456789")]);
    for (let round = 0; round < 2; round++) {
      const call = keyedCalls(`${url}/together${round}`);
      const { id } = await call("maxPackets=10", "0");
      const replies = await atOnce(
        9,
        (_, at) => call(`requestId=${id}&packet=${at + 1}`, `${at + 1}`),
      );
      const answers = replies.flatMap(({ packet }) => packet ?? []);
      assertEquals(new Set(answers), new Set([expected]));
      assertEquals(witness.runsOf(`/together${round}`), 1);
    }
  },

  async "copies of the last PATCH run the handler once"({ url }, witness) {
    for (const [at, protocol] of [TUS, draft(8)].entries()) {
      const upload = await client(protocol, `${url}/patches${at}`).start(2);
      await upload.append(0, "a");
      const replies = await atOnce(6, () => upload.finish(1, "b"));
      const statuses = replies.map(({ status }) => status);
      assert(statuses.some((status) => status < 300), `${statuses}`);
      assert(statuses.every((status) => status < 500), `${statuses}`);
      const answer = protocol === TUS
        ? await answerOf(upload.url)
        : replies.find(({ status }) => status === 200).text;
      assertEquals(answer, await describeBody([utf8("ab")]));
      assertEquals(witness.runsOf(`/patches${at}`), 1);
    }
  },

  async "a death in the handler is told, and not run again"(cloud, witness) {
    const killed = Promise.withResolvers();
    witness.onRun = () => killed.promise;
    const upload = await client(TUS, `${cloud.url}/dies-tus`).start(2);
    const last = upload.finish(0, "ab");
    const told = assertRejects(
      () => send(`${cloud.url}/dies`, "abcd", { packetSize: 2, keyed: true }),
      SplitError,
      "was not run again",
    );
    await eventually(
      () => witness.runsOf("/dies") && witness.runsOf("/dies-tus"),
      30_000,
    );
    await cloud.killBusy();
    killed.resolve();
    assertEquals((await last).status, 502);
    await told;
    await eventually(
      async () => /not run again/.test(await answerOf(upload.url)),
      30_000,
    );
    assert((await upload.finish(0, "ab")).status >= 400);
    assertEquals(["/dies", "/dies-tus"].map(witness.runsOf), [1, 1]);
  },

  async "rerunOn runs again at another instance"({ url }, witness) {
    let runs = 0;
    witness.onRun = () => runs++ % 2 === 0 ? 503 : 200;
    const body = BYTES.subarray(0, 3000);
    const expected = await describeBody([body]);
    const reply = await send(`${url}/rerun`, body, { packetSize: 1000 });
    assertEquals(await reply.text(), expected);
    const upload = await tusUpload(`${url}/rerun-tus`, body, {
      ...PATIENT,
      chunkSize: 1000,
    });
    assertEquals(await answerOf(upload.url), expected);
    assertEquals(["/rerun", "/rerun-tus"].map(witness.runsOf), [2, 2]);
  },

  async "beforeUpload refuses"({ url }, witness) {
    const reply = await send(`${url}/forbidden`, "abcd", { packetSize: 2 });
    assertEquals([reply.status, await reply.text()], [403, "No"]);
    assertEquals((await client(TUS, `${url}/forbidden`).create(2)).status, 403);
    assertEquals(witness.runsOf("/forbidden"), 0);
  },
};

async function takes200Megabytes(cloud, witness) {
  const body = randomBytes(200e6);
  const url = `${cloud.url}/large`;
  const plain = await fetch(url, {
    method: "POST",
    body: body.subarray(0, CAP + 1),
  });
  await plain.body.cancel();
  assertEquals([plain.status, cloud.overCap--], [413, 1]);
  cloud.killEvery = 10;
  const reply = await send(url, body);
  assertEquals(await reply.text(), await describeBody([body]));
  assertEquals(witness.runsOf("/large"), 1);
  assert(cloud.kills >= 5);
}

for (const [name, prepare] of Object.entries(HOSTS)) {
  Deno.test(`BucketStore on ${name}`, async (t) => {
    using dir = tempDir();
    using witness = startWitness();
    await using cloud = await platform(await prepare(dir, witness.url));
    const checks = Object.entries(CHECKS);
    if (name === "Ceph") checks.push(["200 MB arrive", takes200Megabytes]);
    for (const [title, check] of checks) {
      Object.assign(cloud, { calls: 0, kills: 0, killEvery: Infinity });
      witness.onRun = undefined;
      await t.step(title, () => check(cloud, witness));
    }
    assertEquals(cloud.overCap, 0);
    const output = await cloud.output();
    assert(!/error/i.test(output), output);
  });
}

Deno.test("a bucket that ignores the condition on a put is refused", async () => {
  using dir = tempDir();
  using bucket = fakeBucket();
  bucket.intercept = ({ method }) => {
    if (method === "PUT") bucket.objects.delete(bucket.calls.at(-1).name);
  };
  using witness = startWitness();
  const s3 = { url: `${bucket.url}/bucket`, ...FAKE_KEY };
  await using cloud = await platform(
    await denoHost(dir, 2, { witness: witness.url, s3 }),
  );
  const url = `${cloud.url}/files`;
  assertEquals((await keyedCalls(url)("maxPackets=1", "a")).status, "error");
  assertEquals((await client(TUS, url).create(1)).status, 503);
  assertEquals(witness.runsOf("/files"), 0);
  assertMatch(await cloud.output(), /If-None-Match/);
});
