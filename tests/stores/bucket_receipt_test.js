// An instance may vanish with its reply, so what a reply relies on comes first.
import { assertEquals } from "@std/assert";
import { fleet, timedBucketTest } from "../support/bucket.js";

const handler = () => new Response("No", { status: 422 });

timedBucketTest(
  "has shortened a failed upload's life before it tells of the failure",
  async (bodies, tick) => {
    const server = fleet(bodies, { handler });
    const upload = await server.tus().start(2);
    bodies.before = () => new Promise((done) => setTimeout(done));
    assertEquals((await upload.finish(0, "ab")).status, 422);
    // The instance is frozen here, and whatever it has left undone stays so.
    const stored = new Map(bodies.objects);
    await new Promise((done) => setTimeout(done, 30));
    [bodies.objects, bodies.before] = [stored, () => {}];
    tick(61_000);
    assertEquals((await upload.head()).status, 404);
    assertEquals(server.errors, []);
  },
);
