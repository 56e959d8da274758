import { assertEquals } from "@std/assert";
import { Message } from "../mod.ts";
import { milliseconds, race, report } from "./measure.js";

/** Adds `count` parts one by one, writes the body and reads it back. */
const adding = (count, type) => () => {
  const headers = { "content-type": type, "content-length": "0" };
  const top = new Message({ headers });
  for (let index = 0; index < count; index++) {
    const headers = { "content-id": `<${index}>` };
    top.addPart(new Message({ headers, body: "x".repeat(200) }));
  }
  const parts = new Message({ headers: top.headers, body: top.body }).parts();
  return () => assertEquals(parts.length, count);
};

for (
  const [name, type] of [
    ["automatic", "multipart/mixed"],
    ["given", "multipart/mixed; boundary=given"],
  ]
) {
  const times = await race({
    few: adding(10_000, type),
    many: adding(100_000, type),
  }, { rounds: 5, warmUps: 1 });
  report(`100,000 / 10,000 parts, boundary ${name}`, times.many / times.few, {
    atMost: 12,
    detail: milliseconds(times),
  });
}
