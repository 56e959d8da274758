import { assertEquals } from "@std/assert";
import {
  encodeMultipart,
  MultipartStream,
  parseMultipart,
} from "../../../mod.ts";
import { latin1, parseEveryWay as parse } from "../../support/multipart.js";

const live = true;
const counted = (length, rest) =>
  `--b\r\nContent-Length: ${length}\r\n\r\n${rest}`;

Deno.test("a live part ends while the sender pauses", async () => {
  for (
    const [sent, expected] of [
      ['--b\r\n\r\n{"a":1}\r\n--b', '{"a":1}'],
      ["--b\n\nx\n--b", "x"],
      ["--b\r\nA: 1\r\n\r\n--b", ""],
      ["--b\r\nA: 1\r\n--b", ""],
      [counted(7, "x\r\n--b\r"), "x\r\n--b\r"],
      [counted(0, ""), ""],
      [counted("many", "x\r\n--b"), "x"],
    ]
  ) {
    const parts = new ReadableStream({
      start: (controller) => controller.enqueue(latin1(sent)),
    }).pipeThrough(new MultipartStream({ boundary: "b", live })).getReader();
    assertEquals(await (await parts.read()).value.text(), expected);
    await parts.cancel();
  }
});

Deno.test("each part from the encoder is read before the next is made", async () => {
  let wasRead;
  async function* events() {
    for (const count of [1, 2, 3]) {
      const read = new Promise((resolve) => wasRead = resolve);
      const json = JSON.stringify({ count });
      yield { body: count === 2 ? new Blob([json]).stream() : json };
      await read;
    }
  }
  const { contentType, body } = encodeMultipart(events());
  const headers = new Headers({ "content-type": contentType });
  const counts = [];
  for await (const part of parseMultipart({ headers, body }, { live })) {
    counts.push((await part.json()).count);
    wasRead();
  }
  assertEquals(counts, [1, 2, 3]);
});

Deno.test("any line ends, or none, may follow a counted frame", () => {
  for (const gap of ["", "\n", "\r\n", "\r\n\r\n"]) {
    assertEquals(parse(counted(1, `x${gap}--b--`), { live }), {
      parts: [[["Content-Length: 1"], "x"]],
    });
  }
});

Deno.test("what contradicts the end of a live part is an error", () => {
  const long = "x".repeat(400);
  for (
    const [body, code] of [
      [`--b\r\n\r\n${long}\r\n--bc${long}\r\n--b--`, "malformed_delimiter"],
      ["--b\n\nx\r\n--b\r\n\r\n--b--", "malformed_delimiter"],
      ...[1, 3, 4, 5].map((length) => [
        counted(length, "xy\r\n--b--\r\n"),
        "wrong_part_length",
      ]),
      ["--b\r\n\r\nx\r\n--b", "truncated_delimiter"],
      [counted(1, "x"), "truncated_delimiter"],
      [counted(2, "x"), "truncated_body"],
    ]
  ) assertEquals(parse(body, { live }).error[0], code, body);
});
