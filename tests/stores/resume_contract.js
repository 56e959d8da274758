// What resuming and open counts must do with any store that offers them.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { SplitError, splitFetch } from "../../mod.ts";
import { assertBytes, cut, randomBytes } from "../support/bytes.js";
import { eventually } from "../support/harness.js";
import { counting, KEY, stalledPacket, stopAfter } from "../support/split.js";

const K = `&splitKey=resume.${KEY}`;
const ASK = `getResponse=true&responseId=-1${K}&splitAsk=`;
const BODY = randomBytes(10_500);
const changed = (at) => BODY.with(at, BODY[at] ^ 1);

const send = (server, body, options) =>
  splitFetch(server.url, {
    method: "POST",
    body,
    packetSize: 1000,
    resumeKey: "secret",
    ...options,
  });
const interrupt = (server, body, packets) =>
  assertRejects(
    () => send(server, body, { concurrency: 1, ...stopAfter(packets) }),
    URIError,
  );

/** `test(name, options, body)` gives `body` a server on an empty store. */
export function resumeContract(test) {
  test(
    "closes an open count only when no packet is missing",
    {},
    async (server) => {
      const { id } = await server.post(`maxPackets=open${K}`, "a");
      const post = (index, body, word = "open") =>
        server.post(
          `requestId=${id}&packet=${index}&maxPackets=${word}${K}`,
          body,
        );
      await post(2, "c");
      await post(5, "left over");
      assertEquals((await post(3, "", "end")).status, "incomplete");
      await post(1, "b");
      assertEquals((await post(3, "lost", "end")).code, 400);
      const closings = await Promise.all(
        [1, 2, 3].map(() => post(3, "", "end")),
      );
      assertEquals(closings.map(({ packet }) => packet), ["abc", "abc", "abc"]);
      assertEquals([(await post(1, "late")).packet, server.runs], ["abc", 1]);
      await server.get(`release=true${K}`);
      assert(await server.isEmpty());
    },
  );

  test("keeps an open count within the limits", {
    maxPackets: 2,
    maxRequestBytes: 10,
  }, async (server) => {
    const { id } = await server.post(`maxPackets=open${K}`, "123456");
    const post = (index, body) =>
      server.post(`requestId=${id}&packet=${index}&maxPackets=open${K}`, body);
    assertEquals([(await post(3, "")).code, (await post(2, "12345")).code], [
      413,
      413,
    ]);
    assert(await server.isEmpty());
    assertEquals((await server.post("maxPackets=open")).code, 400);
    const counted = await server.post(`maxPackets=2${K}`);
    const closing = await server.post(
      `requestId=${counted.id}&packet=1&maxPackets=end${K}`,
    );
    assertEquals([closing.code, server.runs], [400, 0]);
  });

  test("shuts out an earlier sender", {}, async (server) => {
    const { id } = await server.post(`maxPackets=open${K}`, "a");
    const old = `requestId=${id}&packet=1&maxPackets=open${K}`;
    using creeping = await stalledPacket(server, old, 1, 2);
    await eventually(async () =>
      (await server.get(`${ASK}status`)).arriving.length
    );
    const taken = await server.get(`${ASK}resume`);
    assertEquals([taken.heldPackets, taken.held[0].slice(0, 2)], [1, [0, 1]]);
    await server.post(
      `requestId=${taken.id}&packet=1&maxPackets=open${K}`,
      "new",
    );
    await creeping.write("a");
    assert(/index invalid/.test(await creeping.readUntil(/}/)));
    assertEquals((await server.post(old, "old")).code, 400);
    assertEquals(
      (await server.post(`requestId=${id}&packet=2&maxPackets=end${K}`)).code,
      400,
    );
    const answer = await server.post(
      `requestId=${taken.id}&packet=2&maxPackets=end${K}`,
    );
    assertEquals(answer.packet, "anew");
  });

  test("resumes with only what is missing", {}, async (server) => {
    for (
      const spell of [
        (bytes) => bytes,
        (bytes) => new Blob([bytes]),
        (bytes) => ReadableStream.from(cut(bytes, 333)),
      ]
    ) {
      await interrupt(server, spell(BODY), 6);
      const fetch = counting();
      assertBytes(
        await (await send(server, spell(BODY), { fetch })).bytes(),
        BODY,
      );
      assertEquals(fetch.sentBytes(), 4500);
      assert(await server.isEmpty());
    }
    assertEquals(server.runs, 3);
  });

  test("never mixes a body with the one before", {}, async (server) => {
    const longer = new Uint8Array([...BODY, 1]);
    for (
      const body of [
        changed(0),
        changed(5999),
        BODY.subarray(0, 2500),
        BODY.subarray(0, 3000),
        BODY.subarray(1),
        longer,
        new Uint8Array(),
      ]
    ) {
      await interrupt(server, BODY, 6);
      assertBytes(await (await send(server, body)).bytes(), body);
    }
    await interrupt(server, BODY, 6);
    assertBytes(
      await (await send(server, BODY, { packetSize: 700 })).bytes(),
      BODY,
    );
  });

  test("gives a stored answer only to the same body", {}, async (server) => {
    await (await send(server, BODY)).body.cancel();
    const fetch = counting();
    await (await send(server, BODY, { fetch })).body.cancel();
    assertEquals([fetch.sentBytes(), server.runs], [0, 1]);
    assertBytes(
      await (await send(server, changed(10_499))).bytes(),
      changed(10_499),
    );
    assertEquals(server.runs, 2);
  });

  test("resumes while the handler runs", { gated: true }, async (server) => {
    const controller = new AbortController();
    const first = send(server, BODY, { signal: controller.signal });
    await eventually(() => server.runs === 1);
    controller.abort(new URIError());
    await assertRejects(() => first, URIError);
    const fetch = counting();
    const second = send(server, BODY, { fetch });
    await eventually(() => fetch.calls.length > 1);
    server.open();
    assertBytes(await (await second).bytes(), BODY);
    assertEquals([server.runs, server.signal.aborted], [1, false]);
  });

  test("repeats a failure to the same body, and runs another", {
    handler: () => Promise.reject(new Error("secret")),
  }, async (server) => {
    for (const [body, runs] of [[BODY, 1], [BODY, 1], [changed(7), 2]]) {
      await assertRejects(
        () => send(server, body),
        SplitError,
        "The handler failed",
      );
      assertEquals(server.runs, runs);
    }
  });

  test(
    "starts afresh once a transfer has expired",
    { idleTimeoutMs: 600 },
    async (server) => {
      await interrupt(server, BODY, 2);
      await eventually(server.isEmpty);
      assertBytes(await (await send(server, BODY)).bytes(), BODY);
    },
  );

  test("resumes packets of several blocks", {}, async (server) => {
    const body = randomBytes(5_500_000);
    const options = { packetSize: 2_097_153, concurrency: 1 };
    await assertRejects(
      () => send(server, body, { ...options, ...stopAfter(2) }),
      URIError,
    );
    const fetch = counting();
    assertBytes(
      await (await send(server, body, { ...options, fetch })).bytes(),
      body,
    );
    assertEquals(fetch.sentBytes(), 5_500_000 - 2 * 2_097_153);
  });
}
