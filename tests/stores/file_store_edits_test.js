// The bytes that a request has replaced never keep it from getting through.
import { longTest } from "../support/cases.js";
import { BOUNDS, sendEdited } from "../support/edited_body.js";

const first = [700_000, 50_000];

function editEveryOtherPacket(body) {
  for (let at = 0; at < body.length; at += 100_000) body[at]++;
  return body;
}

const EDITS = {
  "edited": { second: first },
  "edited over a restart": { second: first, restarts: true },
  "edited and sent at once": { second: first, concurrency: 4 },
  "edited here and there": {
    first: [850_000, 50_000],
    second: [850_000, 50_000],
    edit: editEveryOtherPacket,
  },
  "edited, with less than a packet of room to spare": {
    first: [980_000, 140_000],
    second: [980_000, 140_000],
  },
  "shortened": { second: [620_000, 50_000] },
  "lengthened": { first: [450_000, 50_000], second: [880_000, 50_000] },
  "cut smaller": { first: [800_000, 80_000], second: [850_000, 50_000] },
  "cut larger": { first: [700_000, 35_000], second: [800_000, 60_000] },
};

for (const [bound, room] of Object.entries(BOUNDS)) {
  for (const [name, edit] of Object.entries(EDITS)) {
    const test = /at once|to spare/.test(name) ? Deno.test : longTest;
    test(
      `FileStore takes a body that was ${name}, within ${bound}`,
      () => sendEdited({ first, ...room, ...edit }),
    );
  }
}

Deno.test("FileStore leaves an answer the room of replaced bytes", () =>
  sendEdited({
    ...BOUNDS.maxStoredBytes,
    first: [450_000, 50_000],
    second: [450_000, 50_000],
    edit: editEveryOtherPacket,
    answerBytes: 480_000,
  }));
