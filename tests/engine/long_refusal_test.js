// Only the start of a long refusal is sent, and its source must be told so.
import { assertEquals } from "@std/assert";
import { withResumableUploads, withSplitRequests } from "../../mod.ts";
import { client, direct, TUS } from "../support/resumable.js";
import { KEY } from "../support/split.js";

const SENDERS = {
  "a split request": [
    withSplitRequests,
    (fetch) =>
      fetch(`http://127.0.0.1/?maxPackets=1&splitKey=${KEY}`, {
        method: "POST",
        body: "a",
      }).then((reply) => reply.bytes()),
  ],
  "an upload": [withResumableUploads, async (fetch) => {
    const upload = await client(TUS, "http://127.0.0.1/files", fetch).start(1);
    await upload?.finish(0, "a");
  }],
};

for (const [name, [wrap, send]] of Object.entries(SENDERS)) {
  for (const option of ["beforeUpload", "rerunOn"]) {
    Deno.test(`an endless refusal of ${name} by ${option} is cancelled`, async () => {
      let cancels = 0;
      const refuse = () => {
        const body = new ReadableStream({
          pull: (controller) =>
            controller.enqueue(new Uint8Array(300_000).fill(97)),
          cancel: () => void cancels++,
        });
        return new Response(body, { status: 429 });
      };
      const value = option === "rerunOn" ? [429] : refuse;
      await send(direct(wrap(refuse, { [option]: value })));
      assertEquals(cancels, 1);
    });
  }
}
