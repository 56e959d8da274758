import { assertEquals } from "@std/assert";
import fc from "fast-check";
import { encodeMultipart } from "../../../mod.ts";
import { cut, randomBytes } from "../../support/bytes.js";
import {
  formOutcomeOf,
  fromLatin1,
  latin1,
  mapParts,
  outcomeOf,
  responseOf,
} from "../../support/multipart.js";
import { casesOf } from "../../support/cases.js";

const anyName = fc.string({
  unit: fc.oneof(
    fc.string({ unit: "binary", maxLength: 1 }).filter((sign) => sign !== "\0"),
    fc.constantFrom('"', "\\", ";", "\r\n", "%22", "=?utf-8?Q?a?=", " ", "'"),
  ),
});
const anySizes = fc.array(
  fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 900 })),
  { minLength: 1 },
);

Deno.test("encoding and then parsing is the identity", () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.record({
        name: fc.option(anyName, { nil: undefined }),
        filename: fc.option(anyName, { nil: undefined }),
        body: fc.uint8Array({ size: "medium" }),
      }, { noNullPrototype: true })),
      fc.integer({ min: 1, max: 2000 }),
      fc.boolean(),
      async (parts, size, live) => {
        const { contentType, contentLength, body } = encodeMultipart(parts);
        const bytes = await new Response(body).bytes();
        assertEquals(bytes.length, contentLength);
        const read = await mapParts(
          responseOf(fromLatin1(bytes), contentType, size),
          async (part) => {
            const { name, filename } = part;
            return { name, filename, body: await part.bytes() };
          },
          { strict: true, live },
        );
        assertEquals(read, parts);
      },
    ),
    { seed: 1, numRuns: casesOf(200) },
  ));

Deno.test("any cut gives the same parts or the same error", () => {
  const token = fc.constantFrom(
    ...[
      "\r\n--b\r\n",
      "\r\n--b\r\n\r\n",
      "\n--b\n",
      "\r\n--b--",
      "--b",
      "--",
      "-",
    ],
    ...["\r\n", "\r\n\r\n", "\r", "\n", " ", "A: 1\r\n", "x", "y".repeat(300)],
    ...["Content-Range: bytes 0-2/9\r\n\r\n", " ".repeat(510), "\xef\xbb\xbf"],
    ...["Content-Length: 1\r\n\r\nx", "Content-Length: 0\n\n", "\n--b\r\n"],
    ...["A : 1\n", "\0", "\r\n--b\n"],
  );
  const limit = fc.option(fc.nat(700), { nil: undefined, freq: 2 });
  fc.assert(
    fc.property(
      fc.constantFrom("", "--b\r\n", "--b\r\n\r\n", "--b\n\n"),
      fc.array(token, { size: "medium" }),
      anySizes,
      fc.record({
        boundary: fc.constantFrom("b", "--b"),
        headerAs: fc.constantFrom("lines", "unparsed"),
        subtype: fc.constantFrom("mixed", "byteranges", "x-mixed-replace"),
        live: fc.boolean(),
        lenient: fc.boolean(),
        strict: fc.boolean(),
        maxPreambleSize: limit,
        maxHeaderSize: limit,
        maxParts: fc.option(fc.nat(4), { nil: undefined, freq: 2 }),
        maxPartSize: limit,
        maxTotalSize: limit,
      }),
      (opening, tokens, sizes, options) => {
        const bytes = latin1(opening + tokens.join(""));
        assertEquals(
          outcomeOf(cut(bytes, ...sizes), options),
          outcomeOf([bytes], options),
        );
      },
    ),
    { seed: 2, numRuns: casesOf(5000) },
  );
});

Deno.test("a delimiter is found at any place in a long chunk", () => {
  const noise = fromLatin1(randomBytes(150_000));
  const anyLength = fc.oneof(
    fc.nat(150_000),
    fc.nat(400),
    fc.integer({ min: 65_200, max: 65_600 }),
  );
  fc.assert(
    fc.property(
      fc.stringMatching(/^[a-z-]{1,256}$/, { size: "max" }),
      fc.array(fc.tuple(anyLength, fc.boolean()), {
        minLength: 1,
        maxLength: 3,
      }),
      fc.constantFrom(9000, 65_536, 1e6),
      (boundary, shapes, size) => {
        const decoy = `\r\n--${boundary}x`;
        const parts = shapes.map(([length, hasDecoy]) => [
          ["A: 1"],
          (hasDecoy ? decoy : "") + noise.slice(0, length),
        ]);
        const body = parts.map(([, data]) =>
          `--${boundary}\r\nA: 1\r\n\r\n${data}\r\n`
        );
        const bytes = latin1(`${body.join("")}--${boundary}--`);
        assertEquals(outcomeOf(cut(bytes, size), { boundary }), { parts });
      },
    ),
    { seed: 3, numRuns: casesOf(400) },
  );
});

Deno.test("runs of small parts meet each limit as single bytes do", () => {
  const part = fc.tuple(
    fc.constantFrom(
      "",
      "A: 1\r\n",
      "A: 1\n",
      "-A: 1\r\n",
      `A: ${"a".repeat(90)}\r\n`,
    ),
    fc.constantFrom(
      "",
      "-",
      "\r\n",
      "\r\n--bc",
      "x".repeat(70),
      "x".repeat(4090),
    ),
  ).map(([header, body]) => `--b\r\n${header}\r\n${body}\r\n`);
  const limit = (max) => fc.option(fc.nat(max), { nil: undefined, freq: 2 });
  fc.assert(
    fc.property(
      fc.array(part, { minLength: 8, maxLength: 20 }),
      fc.record({
        strict: fc.boolean(),
        maxParts: limit(20),
        maxHeaderSize: limit(100),
        maxPartSize: limit(80),
      }),
      (parts, options) => {
        const bytes = latin1(`${parts.join("")}--b--\r\n`);
        assertEquals(
          outcomeOf([bytes], options),
          outcomeOf(cut(bytes, 1), options),
        );
      },
    ),
    { seed: 4, numRuns: casesOf(200) },
  );
});

Deno.test("with onDefect, a body cut anywhere gives a start of its parts", () =>
  fc.assert(
    fc.property(
      fc.array(fc.stringMatching(/^[x\r\n-]*$/), { maxLength: 4 }),
      fc.nat(),
      fc.boolean(),
      (values, place, live) => {
        const parts = values.map((value) => `--b\r\nA: 1\r\n\r\n${value}\r\n`);
        const body = `${parts.join("")}--b--`;
        const bytes = latin1(body.slice(0, place % body.length));
        const outcome = outcomeOf([bytes], { live, lenient: true });
        assertEquals(outcome.error, undefined);
        assertEquals(
          outcome.defects.map(([code, at]) => [code.split("_")[0], at]),
          [["truncated", bytes.length]],
        );
        const begun = fromLatin1(bytes).split("A: 1\r\n\r\n").length - 1;
        const expected = values.slice(0, begun).map((value, index) => [
          ["A: 1"],
          index < begun - 1
            ? value
            : value.slice(0, outcome.parts[index][1].length),
        ]);
        assertEquals(outcome.parts, expected);
      },
    ),
    { seed: 5, numRuns: casesOf(500) },
  ));

Deno.test("any cut gives the same form or the same error", () => {
  const opening = (names) =>
    `\r\n--b\r\nContent-Disposition: form-data; ${names}\r\n\r\n`;
  const token = fc.constantFrom(
    ...['name="a"', 'name="f"; filename="f"', 'name="f"; filename=""', ""]
      .map(opening),
    `${opening('name="_charset_"')}latin1`,
    ...["x", "\xfc", "\r", "\n", "\r\n--b", "\n--b\n", "y".repeat(300)],
  );
  const limit = (max) => fc.option(fc.nat(max), { nil: undefined, freq: 2 });
  return fc.assert(
    fc.asyncProperty(
      fc.array(token),
      fc.constantFrom("", "\r\n--b--"),
      fc.integer({ min: 1, max: 90 }),
      fc.record({
        live: fc.boolean(),
        onDefect: fc.constantFrom(undefined, () => {}),
        maxFields: limit(5),
        maxFiles: limit(3),
        maxFieldSize: limit(400),
        maxFileSize: limit(400),
      }),
      async (tokens, ending, size, options) => {
        const body = opening('name="first"') + tokens.join("") + ending;
        const type = "multipart/form-data; boundary=b";
        assertEquals(
          await formOutcomeOf(responseOf(body, type, size), options),
          await formOutcomeOf(responseOf(body, type, 1e6), options),
        );
      },
    ),
    { seed: 6, numRuns: casesOf(300) },
  );
});
