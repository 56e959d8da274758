// Whatever is cut, repeated or raced, the handler gets the file once.
import { assert, assertEquals } from "@std/assert";
import fc from "fast-check";
import { MemoryStore, withResumableUploads } from "../../mod.ts";
import { cut, randomBytes } from "../support/bytes.js";
import {
  breaking,
  client,
  direct,
  PROTOCOLS,
  thank,
} from "../support/resumable.js";

const SIZE = 60;
const call = fc.record({
  kind: fc.constantFrom("whole", "whole", "cut", "corrupt", "repeat", "ask"),
  server: fc.nat(1),
  length: fc.nat(SIZE / 2),
  chunkSize: fc.integer({ min: 1, max: 9 }),
  hasChecksum: fc.boolean(),
  lag: fc.nat(120),
});
const scenario = fc.record({
  protocol: fc.constantFrom(...PROTOCOLS),
  isDeferred: fc.boolean(),
  // The calls of one round race.
  rounds: fc.array(fc.array(call, { minLength: 1, maxLength: 3 }), {
    minLength: 3,
    maxLength: 12,
  }),
});

async function play({ protocol, isDeferred, rounds }) {
  const file = randomBytes(SIZE);
  const store = new MemoryStore();
  const received = [];
  const handler = async (request) => {
    received.push(await request.bytes());
    return thank();
  };
  const sends = [0, 1].map(() =>
    direct(withResumableUploads(handler, { store }))
  );
  const { url } = await client(protocol, "http://example.test/", sends[0])
    .start(isDeferred ? undefined : SIZE);
  const servers = sends.map((send) => client(protocol, url, send));
  let [offset, previous] = [0, 0];

  async function make({ kind, server, length, chunkSize, hasChecksum, lag }) {
    while (lag-- > 0) await null;
    if (kind === "ask") return servers[server].head();
    const start = kind === "repeat" ? previous : offset;
    const piece = file.slice(start, start + length);
    const isLast = start + piece.length === SIZE;
    const chunks = cut(
      kind === "corrupt" ? piece.map((byte) => ~byte) : piece,
      chunkSize,
    );
    const body = kind === "cut"
      ? breaking(chunks.slice(0, -1))
      : ReadableStream.from(chunks);
    return servers[server][isLast ? "finish" : "append"](start, body, {
      ...(hasChecksum || kind === "corrupt") && protocol.checksum(piece),
      "upload-length": isLast ? SIZE : undefined,
    });
  }

  for (const round of rounds) {
    const told = await Promise.all(round.map(async (call) => {
      const reply = await make(call);
      assert(reply.status < 500 && reply.status !== 404, reply.text);
      const at = reply.status < 300 ? Number(reply["upload-offset"]) : 0;
      if (at === SIZE) assertEquals(received.length, 1, "told too early");
      return at;
    }));
    const now = await servers[0].offset();
    assert(now >= Math.max(offset, ...told), "the offset went back");
    if (now > offset) [previous, offset] = [offset, now];
  }
  if (offset < SIZE) {
    const last = { "upload-length": SIZE };
    const reply = await servers[1].finish(offset, file.slice(offset), last);
    assertEquals(reply["x-id"], "7", reply.text);
  }
  assertEquals(received, [file]);
  await servers[0].call("DELETE");
  assertEquals((await store.usage()).bytes, 0);
}

Deno.test("cuts, repeats and races deliver the file once", () =>
  fc.assert(fc.asyncProperty(scenario, play), { seed: 12, numRuns: 80 }));
