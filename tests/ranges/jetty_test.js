// Jetty 9 writes a blank line before each Content-Range of a file without a type.
import { assertEquals } from "@std/assert";
import { RangeSaver } from "../../mod.ts";
import { testWith } from "../support/harness.js";
import { responseOf } from "../support/multipart.js";
import { tempDir } from "../support/process.js";

const test = testWith("read", "write");

test("RangeSaver saves ranges that have a blank line before their header", async () => {
  const part = (range, data) =>
    `--b\r\n\r\nContent-Range: bytes ${range}/6\r\n\r\n${data}\r\n`;
  const { body, headers } = responseOf(
    `${part("4-5", "EF")}${part("0-1", "AB")}--b--\r\n`,
    "multipart/byteranges; boundary=b",
  );
  using dir = tempDir();
  await Deno.writeTextFile(dir.path("f"), "......");
  using file = await Deno.open(dir.path("f"), { write: true });
  await new RangeSaver(file).save(new Response(body, { status: 206, headers }));
  assertEquals(await Deno.readTextFile(dir.path("f")), "AB..EF");
});
