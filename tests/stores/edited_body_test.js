// The stale packets of an earlier body never keep an edited one from getting
// through, if it would have got through alone.
import { BOUNDS, sendEdited } from "../support/edited_body.js";

const EDITS = {
  "edited, where an old copy and a new one do not fit together": {
    first: [910_000, 300_000],
    second: [910_000, 300_000],
  },
  "shortened to one packet": {
    first: [950_000, 100_000],
    second: [100_000, 100_000],
  },
};

for (const inMemory of [true, false]) {
  for (const [bound, room] of Object.entries(BOUNDS)) {
    // No limit can lend room that a disk does not have.
    if (room.capacity) continue;
    for (const [name, edit] of Object.entries(EDITS)) {
      const store = inMemory ? "MemoryStore" : "FileStore";
      Deno.test(
        `${store} takes a body that was ${name}, within ${bound}`,
        () => sendEdited({ inMemory, ...room, ...edit }),
      );
    }
  }
}
