// What RangeSaver and serveRanges do where a validator says less than it seems to.
import { assertEquals, assertNotEquals, assertRejects } from "@std/assert";
import { DownloadError, RangeSaver, serveRanges } from "../../mod.ts";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";

const test = testWith("read", "write");

test("RangeSaver refuses a second length under one strong ETag", async () => {
  for (const length of [{ "content-length": "5" }, {}]) {
    using dir = tempDir();
    using file = await Deno.create(dir.path("f"));
    const saver = new RangeSaver(file, { truncate: true });
    const save = (body, status, headers) =>
      saver.save(new Response(body, { status, headers }));
    await save("01234", 206, { etag: '"1"', "content-range": "bytes 0-4/10" });
    const { code } = await assertRejects(
      () => save("56789", 200, { etag: '"1"', ...length }),
      DownloadError,
    );
    assertEquals(code, "invalid_range");
    if (length["content-length"]) {
      assertEquals(saver.ranges, [[0, 4]]);
      assertEquals(
        await Deno.readTextFile(dir.path("f")),
        "01234".padEnd(10, "\0"),
      );
    } else assertEquals(saver.ranges, []);
    await save("new", 200, { etag: '"2"' });
    assertEquals(await Deno.readTextFile(dir.path("f")), "new");
  }
});

test("serveRanges takes no validator from a fixed time", async () => {
  using dir = tempDir();
  const path = dir.path("f");
  for (const time of [0, 1000, Date.UTC(1980, 0, 1, 0, 0, 1), 499162500000]) {
    const date = new Date(time);
    const onDisk = (text) => {
      Deno.writeTextFileSync(path, text);
      Deno.utimeSync(path, date, date);
      return path;
    };
    const inMemory = (text) => new File([text], "f", { lastModified: time });
    for (const make of [onDisk, inMemory]) {
      const ask = async (source, headers) => {
        const request = new Request("http://127.0.0.1/", { headers });
        const response = await serveRanges(request, source);
        assertEquals(response.headers.get("last-modified"), null);
        const answer = `${response.status} ${await response.text()}`;
        return { answer, etag: response.headers.get("etag") };
      };
      const old = await ask(make("old"));
      const source = make("new");
      const range = "bytes=1-";
      for (
        const headers of [
          { "if-none-match": old.etag },
          { "if-modified-since": date.toUTCString() },
          { range, "if-range": old.etag },
          { range, "if-range": date.toUTCString() },
        ]
      ) assertEquals((await ask(source, headers)).answer, "200 new");
      const { etag } = await ask(source);
      assertNotEquals(etag, old.etag);
      const resumed = await ask(source, { range, "if-range": etag });
      assertEquals(resumed.answer, "206 ew");
    }
  }
});
