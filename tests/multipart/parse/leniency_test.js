import { assertEquals, assertRejects } from "@std/assert";
import { MultipartError } from "../../../mod.ts";
import { cut } from "../../support/bytes.js";
import {
  latin1,
  mapParts,
  outcomeOf,
  parseEveryWay as parse,
  responseOf,
} from "../../support/multipart.js";

const PART = "--b\r\nA: 1\r\n\r\nx\r\n";
const X = [["A: 1"], "x"];
const LENIENT = { lenient: true };

Deno.test("every mix of LF and CRLF gives the right values", () => {
  const lines = ["--b", "A: 1", "", "x", "--b", "A: 1", "", "x", "--b--"];
  for (let mix = 0; mix < 2 ** lines.length; mix++) {
    const body = lines.map((line, at) => line + (mix >> at & 1 ? "\r\n" : "\n"))
      .join("");
    // With LF all around it, a CR is the last byte of a value.
    const first = (mix & 0b11111) === 0b1000 ? "x\r" : "x";
    const second = mix === 0b10000000 || mix === 0b10001000 ? "x\r" : "x";
    const parts = [[["A: 1"], first], [["A: 1"], second]];
    const bytes = latin1(body + " ".repeat(400));
    assertEquals(outcomeOf([bytes]), { parts }, JSON.stringify(body));
    assertEquals(outcomeOf(cut(bytes, 1)), { parts });
    const { error } = outcomeOf([latin1(body)], { strict: true });
    assertEquals(error?.[0], mix === 511 ? undefined : "bare_line_feed");
  }
});

Deno.test("a first delimiter that is out of place gives its part or an error", () => {
  for (const indent of [" ", "\t", "\r\n    ", "text\n ", "\xef\xbb\xbf "]) {
    assertEquals(parse(`${indent}${PART}--b--`), { parts: [X] });
    assertEquals(parse(`${indent}${PART}${PART}--b--`), { parts: [X, X] });
  }
  for (const [before, strict] of [[" ", true], ["text", false]]) {
    const { error } = parse(`${before}${PART}--b--\r\n`, { strict });
    assertEquals(error[0], "malformed_delimiter");
  }
  assertEquals(parse(` --b\r\nis the line\r\n${PART}--b--`), { parts: [X] });
});

Deno.test("blanks may come before a header's colon", () => {
  for (const field of ["A : 1", "A\t \t: 1", "A :\r\n 1"]) {
    assertEquals(parse(`--b\r\n${field}\r\n\r\nx\r\n--b--`), { parts: [X] });
  }
});

Deno.test("blank lines may come before a Content-Range", () => {
  const [range, type] = ["Content-Range: bytes 0-4/9", "Content-Type: a/b"];
  const subtype = "byteranges";
  for (const lines of [["", range], [type, "", range], ["", "", type, range]]) {
    for (const end of ["\r\n", "\n"]) {
      const part = ["--b", ...lines, "", "\n--b\n", ""].join(end);
      const expected = [lines.filter(Boolean), "\n--b\n"];
      const body = `${part}${part}--b--${end}`;
      assertEquals(parse(body, { subtype }), { parts: [expected, expected] });
      assertEquals(
        parse(body, { subtype, strict: true }).error[0],
        end === "\n" ? "bare_line_feed" : "malformed_header",
      );
    }
  }
  const body = `--b\r\n\r\n${range}\r\n--b--`;
  assertEquals(parse(body), { parts: [[[], range]] });
});

Deno.test("a camera's stream may start without a delimiter", async () => {
  const frame = "\xff\xd8".padEnd(40_000, "\x01\n\x02");
  const header = "Content-Type: image/jpeg\r\nContent-Length: 40000\r\n\r\n";
  const rest = `\r\n--b\r\n${header}${frame}\r\n--b--`;
  const type = "multipart/x-mixed-replace; boundary=b";
  const read = (start, options) =>
    mapParts(
      responseOf(start + rest, type, 999),
      async (part) => (await part.bytes()).length,
      options,
    );
  for (const live of [false, true]) {
    assertEquals(await read(header + frame, { live }), [40_000, 40_000]);
    assertEquals(await read(frame.slice(7), { live }), [40_000]);
  }
  await assertRejects(
    () => read(frame, { maxPreambleSize: 100 }),
    MultipartError,
    "maxPreambleSize is 100",
  );
});

Deno.test("with onDefect, each fault is reported once and reading goes on", () => {
  for (
    const [body, parts, defects, options] of [
      [PART, [X], [["truncated_body", 16]]],
      [`${PART}--b`, [X], [["truncated_delimiter", 19]]],
      [`${PART}--b\r\nA:`, [X], [["truncated_header", 23]]],
      ["text", [], [["truncated_preamble", 4]]],
      [
        `--b\r\nA: 1\r\nsome text\r\n\r\nB: 2\r\n${PART}--b--`,
        [[["A: 1"], "some text\r\n\r\nB: 2"], X],
        [["malformed_header", 11]],
      ],
      ["--b\r\n x\r\n--b--", [[[], " x"]], [["orphan_continuation", 5]]],
      ["--b\r\nA:\x001\r\n\r\nx\r\n--b--", [X], [["malformed_header", 5]]],
      [
        "--b\nA: 1\n\nx\n--b--\nbye\nbye",
        [X],
        [["bare_line_feed", 3], ["epilogue", 18]],
        { strict: true },
      ],
    ]
  ) {
    assertEquals(parse(body, { ...LENIENT, ...options }), { parts, defects });
    assertEquals(parse(body, options).error, defects[0]);
  }
});

Deno.test("limits and wrong lengths stay errors with onDefect", () => {
  assertEquals(
    parse(PART + PART, { ...LENIENT, maxParts: 1 }).error[0],
    "too_many_parts",
  );
  const body = "--b\r\nContent-Range: bytes 0-0/9\r\n\r\nxy\r\n--b--";
  assertEquals(
    parse(body, { ...LENIENT, subtype: "byteranges" }).error[0],
    "wrong_part_length",
  );
});

Deno.test("with onDefect, an inner body that is never closed gives its parts", async () => {
  const inner =
    "Content-Type: multipart/mixed; boundary=c\r\n\r\n--c\r\n\r\nin";
  const codes = [];
  const read = await mapParts(
    responseOf(`--b\r\n${inner}\r\n${PART}--b--`),
    (part) =>
      part.headers.has("a")
        ? part.text()
        : Array.fromAsync(part.parts(), (part) => part.text()),
    { onDefect: ({ code }) => codes.push(code) },
  );
  assertEquals([read, codes], [[["in"], "x"], ["truncated_body"]]);
});
