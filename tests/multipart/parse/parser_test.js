import { assert, assertEquals, assertThrows } from "@std/assert";
import { MultipartError, MultipartParser } from "../../../mod.ts";
import { text, utf8 } from "../../support/bytes.js";
import { outcomeOf, parseEveryWay as parse } from "../../support/multipart.js";

const X = [[["A: 1"], "x"]];
const PART = "--b\r\nA: 1\r\n\r\nx\r\n";
const inPart = (data) => [`--b\r\n\r\n${data}\r\n--b--\r\n`, [[[], data]]];
const RANGE = "Content-range: bytes 0-8/20";
const RANGES = { subtype: "byteranges" };

const SENDERS = {
  "CRLF before the first delimiter": [`\r\n${PART}--b--\r\n`, X],
  "text before it": [`Mail --b\r\n--bb\r\n${PART}--b--\r\n`, X],
  "a byte-order mark before it": [`\xef\xbb\xbf${PART}--b--\r\n`, X],
  "no CRLF at the end": [`${PART}--b--`, X],
  "an epilogue": [`${PART}--b-- \r\nbye\r\n--b\r\n`, X],
  "text right after the closing delimiter": [`${PART}--b--bye\r\n`, X],
  "bare LF": ["--b\nA: 1\n\nx\r\n--b\n\ny\n--b--\n", [[["A: 1"], "x\r"], [
    [],
    "y",
  ]]],
  "bare LF in the header alone": ["--b\r\nA: 1\n\nx\r\n--b--", X],
  "padding": ["--b \t\r\nA: 1\r\n\r\nx\r\n--b \r\n\r\n\r\n--b--", [...X, [
    [],
    "",
  ]]],
  "no parts": ["--b--\r\n", []],
  "empty parts in each spelling": [
    "--b\r\n--b\r\n\r\n--b\r\nA: 1\r\n--b\r\nA: 2\r\n\r\n--b\r\nA: 3\r\n--b--",
    [[[], ""], [[], ""], [["A: 1"], ""], [["A: 2"], ""], [["A: 3"], ""]],
  ],
  "folded and empty headers": [
    "--b\r\nA: 1 \r\n \t2\r\n\t3\r\nContent-Type:\r\n\r\n\r\n--b--",
    [[["A: 1 2 3", "Content-Type:"], ""]],
  ],
  "UTF-8 and Latin-1 in headers": [
    "--b\r\nA: \xc3\xa0\r\n b\r\nB: \xe9\r\n\r\n\r\n--b--",
    [[["A: à b", "B: é"], ""]],
  ],
  "a longer inner boundary": inPart(
    "--b-sub\r\n\r\n1\r\n--b-sub--\r\n--b--sub\r\n--bb",
  ),
  "the boundary inside a line": inPart("a --b\r\n --b--\r\n--b x\r\n--b\rx"),
  "LF before the boundary in a CRLF body": inPart("a\n--b\r\nc"),
  "line ends at a body's edges": inPart("\r\n\n\0\xff\r\r\n\r"),
  "a camera's boundary": ["--x\r\nA: 1\r\n\r\nx\r\n--x--", X, {
    boundary: "--x",
  }],
  "a proper boundary with dashes": [
    "----x\r\n\r\na\r\n--x\r\n----x--",
    [[[], "a\r\n--x"]],
    { boundary: "--x" },
  ],
  "a byte range that holds its delimiter": [
    `\r\n--b\r\n${RANGE}\r\n\r\n--b\r\n--b-\r\n--b\r\n\r\nscanned\r\n--b--\r\n`,
    [[[RANGE], "--b\r\n--b-"], [[], "scanned"]],
    RANGES,
  ],
};

for (const [name, [body, parts, options]] of Object.entries(SENDERS)) {
  Deno.test(`the parser reads ${name}`, () => {
    assertEquals(parse(body, options), { parts });
    // Long enough for the SIMD search to take over.
    const filler = `${body}\r\n${"-".repeat(400)}`;
    if (!name.includes("right after")) {
      assertEquals(parse(filler, options), { parts });
    }
  });
}

const STRICT = { strict: true };
const FAULTS = [
  ["", "truncated_preamble", 0],
  ["text\r\n", "truncated_preamble", 6],
  ["--b", "truncated_delimiter", 3],
  [`${PART}--b-`, "truncated_delimiter", 20],
  [`${PART}--b\r\n`, "truncated_header", 21],
  ["--b\r\nA: 1\r\n\r", "truncated_header", 12],
  [PART, "truncated_body", 16],
  [`--b\r\n${RANGE}\r\n\r\nshort\r\n`, "truncated_body", 43, RANGES],
  [`${PART}--b${" ".repeat(1100)}\r\n`, "malformed_delimiter", 19],
  ["--b\r\nA: 1\r\nno colon\r\n\r\n\r\n--b--", "malformed_header", 11],
  ["--b\r\nbody text\r\n--b--", "malformed_header", 5],
  ["--b\r\nA B: 1\r\n\r\n", "malformed_header", 5],
  ["--b\r\nA: 1\r2\r\n\r\n", "malformed_header", 5],
  ["--b\r\nA: \0\r\n\r\n", "malformed_header", 5],
  ["--b\r\n A: 1\r\n\r\n", "orphan_continuation", 5],
  [
    `--b\r\n${RANGE}\r\n\r\n0123456789\r\n--b--`,
    "wrong_part_length",
    45,
    RANGES,
  ],
  [`--b\r\n${RANGE}\r\n\r\n01234567\r\n--b--`, "wrong_part_length", 45, RANGES],
  ...["bytes 5-4/9", "bytes 0-9/9", "bytes x", `bytes 0-${"9".repeat(20)}/*`]
    .map(
      (
        range,
      ) => [
        `--b\r\nContent-Range: ${range}\r\n\r\n`,
        "invalid_content_range",
        5,
        RANGES,
      ],
    ),
  ["--b\nA: 1\n", "bare_line_feed", 3, STRICT],
  ["a\n--b\r\n", "bare_line_feed", 1, STRICT],
  ["--b\r\nA: 1\n\r\n", "bare_line_feed", 9, STRICT],
  [`${PART}--b--\n`, "bare_line_feed", 21, STRICT],
  [`${PART}--b--`, "truncated_delimiter", 21, STRICT],
  [`${PART}--b--\r\n\r\n`, "epilogue", 23, STRICT],
  [`${PART}--b--x`, "epilogue", 21, STRICT],
];

Deno.test("each fault has its code and offset", () => {
  for (const [body, code, offset, options] of FAULTS) {
    assertEquals(parse(body, options).error, [code, offset], body);
  }
});

Deno.test("each limit allows its value and refuses one more", () => {
  const body = `12345\r\n${PART}${PART}--b\r\n\r\n${
    "z".repeat(400)
  }\r\n--b--\r\n`;
  for (
    const [name, value, code] of [
      ["maxPreambleSize", 5, "preamble_too_large"],
      ["maxHeaderSize", 8, "header_too_large"],
      ["maxParts", 3, "too_many_parts"],
      ["maxPartSize", 400, "part_too_large"],
      ["maxTotalSize", body.length, "body_too_large"],
    ]
  ) {
    assertEquals(parse(body, { [name]: value, ...STRICT }).error, undefined);
    assertEquals(parse(body, { [name]: value - 1 }).error[0], code);
  }
});

Deno.test("an endless preamble or header is refused before the end", () => {
  for (const [opening, name] of [["", "Preamble"], ["--b\r\n", "Header"]]) {
    for (const unit of ["a", "a: b\r\n", "\r"]) {
      const parser = new MultipartParser({
        boundary: "b",
        onHeader() {},
        onBody() {},
      });
      const chunk = utf8(opening + unit.repeat(40_000));
      assertThrows(() => parser.parse(chunk), MultipartError, `max${name}Size`);
    }
  }
});

Deno.test("bodies are views, delivered at once, and input may be reused", () => {
  const [headers, chunks] = [[], []];
  const parser = new MultipartParser({
    boundary: "b",
    headerAs: "unparsed",
    onHeader: (bytes) => headers.push(text(bytes)),
    onBody: (chunk) =>
      chunks.push([text(chunk), chunk.buffer === buffer.buffer]),
  });
  const buffer = new Uint8Array(100);
  for (
    const piece of ["--b\r\nnot che", "cked\r\n\r\nx\r\n-y\r\n--", "c, more"]
  ) {
    const { written } = new TextEncoder().encodeInto(piece, buffer.fill(0));
    parser.parse(buffer.subarray(0, written));
  }
  assertEquals(headers, ["not checked\r\n\r\n"]);
  assertEquals(chunks, [["x\r\n-y", true], ["\r\n--", false], [
    "c, more",
    true,
  ]]);
});

Deno.test("after an error, input is ignored until reset", () => {
  const events = [];
  const parser = new MultipartParser({
    boundary: "b",
    onHeader: (lines) => events.push(lines),
    onBody() {},
    onError: ({ code }) => events.push(code),
  });
  const good = utf8(`${PART}--b--`);
  assert(!parser.parse(utf8("--b\r\nbad\r\n\r\n")) && parser.aborted);
  assert(!parser.parse(good) && !parser.finish());
  parser.reset();
  assert(parser.parse(good) && parser.finish() && !parser.aborted);
  assertEquals(events, ["malformed_header", ["A: 1"]]);
});

Deno.test("a parser may run inside another's callback", () => {
  const wrap = (boundary, body) =>
    `--${boundary}\r\n\r\n${body}\r\n`.repeat(3) + `--${boundary}--`;
  const counts = [];
  const outer = new MultipartParser({
    boundary: "outer",
    onHeader() {},
    onBody: (chunk) => counts.push(outcomeOf([chunk]).parts.length),
  });
  outer.parse(utf8(wrap("outer", wrap("b", "x".repeat(500))) + "\r\n"));
  assertEquals(counts, [3, 3, 3]);
});

Deno.test("a missing or invalid option is named", () => {
  const valid = { boundary: "b", onHeader() {}, onBody() {} };
  for (
    const [options, type] of [
      [{ boundary: undefined }, TypeError],
      [{ boundary: "" }, RangeError],
      [{ boundary: "a\r\nb" }, RangeError],
      [{ boundary: "a*b", strict: true }, RangeError],
      [{ boundary: "a".repeat(71), strict: true }, RangeError],
      [{ onHeader: undefined }, TypeError],
      [{ onBody: 1 }, TypeError],
      [{ onError: "log" }, TypeError],
      [{ headerAs: "map" }, TypeError],
      [{ strict: "yes" }, TypeError],
      [{ live: 1 }, TypeError],
      [{ onDefect: true }, TypeError],
      [{ maxHeaderSize: -1 }, RangeError],
      [{ maxPreambleSize: "1" }, TypeError],
    ]
  ) {
    const [name] = Object.keys(options);
    assertThrows(
      () => new MultipartParser({ ...valid, ...options }),
      type,
      name,
    );
  }
});
