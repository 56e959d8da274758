// Sends most of one body under a `resumeKey`, and then goes on with another.
import { assertEquals } from "@std/assert";
import {
  FileStore,
  MemoryStore,
  splitFetch,
  withSplitRequests,
} from "../../mod.ts";
import { MemoryDisk } from "../simulation/memory_disk.js";
import { assertBytes, randomBytes } from "./bytes.js";
import { direct } from "./resumable.js";

export const ROOM = 1_000_000;

/** The three things that can leave a server with only `ROOM` bytes. */
export const BOUNDS = {
  maxStoredBytes: { limits: { maxStoredBytes: ROOM } },
  maxOwnerBytes: {
    limits: { maxStoredBytes: 3 * ROOM, maxOwnerBytes: ROOM, owner: () => "o" },
  },
  "the disk": { capacity: ROOM },
};

/**
 * The server gets all of the body `first` but its last packet, and then all of
 * `second`. Each is `[length, packetSize]`. `edit` makes the second body from
 * the first, and by default keeps none of it.
 */
export async function sendEdited({
  inMemory = false,
  limits,
  capacity,
  first: [firstLength, firstSize],
  second: [length, packetSize],
  edit = () => randomBytes(length, 2),
  concurrency = 1,
  restarts = false,
  answerBytes = 0,
}) {
  const disk = new MemoryDisk({ capacity });
  const uninstall = disk.install();
  const open = () =>
    inMemory ? new MemoryStore() : new FileStore({ dir: disk.root });
  let store = open();
  let received;
  const handler = async (request) => {
    // An answer that is stored before the request is read needs room beside it.
    if (answerBytes > 0) return new Response(new Uint8Array(answerBytes));
    received = await request.bytes();
    return new Response();
  };
  const send = (body, options) =>
    splitFetch("http://127.0.0.1/", {
      method: "POST",
      body,
      resumeKey: "file",
      retries: 0,
      fetch: direct(withSplitRequests(handler, { store, onError, ...limits })),
      ...options,
    });
  const onError = () => {};
  try {
    const [old, stop] = [randomBytes(firstLength), new AbortController()];
    await send(old, {
      packetSize: firstSize,
      concurrency: 1,
      signal: stop.signal,
      onProgress: ({ bytes }) =>
        bytes + firstSize >= firstLength && stop.abort(),
    }).catch((error) => assertEquals(error.name, "AbortError", error.message));
    if (restarts) {
      await store.close();
      store = open();
    }
    const body = edit(old.slice());
    // Each new call stands for a retry, without the wait before it.
    for (let callsLeft = 30;; callsLeft--) {
      try {
        const answer = await send(body, { packetSize, concurrency });
        assertEquals((await answer.bytes()).length, answerBytes);
        break;
      } catch (error) {
        if (error.status !== 503 || callsLeft === 0) throw error;
      }
    }
    if (answerBytes === 0) assertBytes(received, body);
  } finally {
    await store.close?.();
    uninstall();
  }
  assertEquals(disk.openFiles, 0);
}
