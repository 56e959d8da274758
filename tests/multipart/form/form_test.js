import { assert, assertEquals, assertRejects } from "@std/assert";
import fc from "fast-check";
import {
  MultipartError,
  MultipartStream,
  parseFormData,
} from "../../../mod.ts";
import { cut } from "../../support/bytes.js";
import {
  fromLatin1,
  latin1,
  mapParts,
  responseOf,
} from "../../support/multipart.js";
import { casesOf, longTest } from "../../support/cases.js";

const FORM = "multipart/form-data; boundary=b";
const URL_ENCODED = "application/x-www-form-urlencoded";
const SIZES = [1, 7, 1e6];

const field = (name, value, more = "") =>
  `--b\r\nContent-Disposition: form-data; name="${name}"${more}\r\n\r\n${value}\r\n`;
const file = (name, filename, value) =>
  field(name, value, `; filename="${filename}"`);
const bodyOf = (...parts) => `${parts.join("")}--b--\r\n`;
const formOf = (...parts) => responseOf(bodyOf(...parts), FORM);

/** The entries, with each file as its name, type and content. */
const entriesOf = (form) =>
  Array.fromAsync(
    form,
    async ([name, value]) =>
      typeof value === "string"
        ? [name, value]
        : [name, value.name, value.type, fromLatin1(await value.bytes())],
  );
const read = async (source, options) =>
  entriesOf(await parseFormData(source, options));

/** A source that sends `start` and then `filler` for ever. */
function endless(start, filler, headers = { "content-type": FORM }) {
  const source = { headers: new Headers(headers), sent: 0 };
  source.body = new ReadableStream({
    pull(controller) {
      const chunk = latin1(source.sent === 0 ? start : filler);
      source.sent += chunk.length;
      controller.enqueue(chunk);
    },
    cancel: (reason) => void (source.reason = reason),
  }, { highWaterMark: 0 });
  return source;
}

Deno.test("parseFormData gives what formData() gives for ordinary forms", () => {
  const text = fc.string({ unit: "grapheme" });
  const name = fc.stringMatching(/^[\w .[\]é日-]{1,12}$/u);
  const anyFile = fc.tuple(
    fc.uint8Array({ size: "medium" }),
    name,
    fc.constantFrom("", "image/png", "text/plain"),
  ).map(([bytes, name, type]) => new File([bytes], name, { type }));
  const listOf = (value) => fc.array(fc.tuple(name, value), { minLength: 1 });
  const anyForm = fc.oneof(
    listOf(fc.oneof(text, anyFile)).map((entries) => {
      const form = new FormData();
      for (const entry of entries) form.append(...entry);
      return form;
    }),
    listOf(text).map((entries) => new URLSearchParams(entries)),
  );
  const anySize = fc.oneof(fc.integer({ min: 1, max: 300 }), fc.constant(1e6));
  return fc.assert(
    fc.asyncProperty(anyForm, anySize, async (form, size) => {
      const sent = new Response(form);
      const { headers } = sent;
      const chunks = cut(await sent.clone().bytes(), size);
      assertEquals(
        await read({ headers, body: ReadableStream.from(chunks) }),
        await entriesOf(await sent.formData()),
      );
    }),
    { seed: 14, numRuns: casesOf(150) },
  );
});

Deno.test("URL-encoded forms are read as URLSearchParams reads them", async () => {
  const bodies = ["", "a", "=b&&c=", "a=b=c&a=%2B+%zz%", "%ff=%EF%BB%BFx"];
  for (const body of bodies) {
    const expected = [...new URLSearchParams(body)];
    assertEquals(await read(responseOf(body, URL_ENCODED, 2)), expected);
  }
  const headers = new Headers({ "content-type": URL_ENCODED });
  assertEquals(await read({ headers, body: null }), []);
});

Deno.test("what onFile returns becomes the entry, in its place", async () => {
  const actions = {
    text: async (part) => `saved ${await new Response(part.body).text()}`,
    file: async (part) =>
      new File([await part.bytes()], "new", { type: "a/b" }),
    unread: () => "skipped",
    begun: (part) => part.body.getReader().read().then(() => "begun"),
    nothing: () => {},
    null: () => null,
  };
  const files = Object.keys(actions).map((name) => file(name, "f", "content"));
  const body = bodyOf(field("a", "1"), ...files, field("a", "2"));
  for (const size of SIZES) {
    const onFile = (part) => actions[part.name](part);
    assertEquals(await read(responseOf(body, FORM, size), { onFile }), [
      ["a", "1"],
      ["text", "saved content"],
      ["file", "new", "a/b", "content"],
      ["unread", "skipped"],
      ["begun", "begun"],
      ["a", "2"],
    ]);
  }
  const wrong = () => read(formOf(files[0]), { onFile: () => ({}) });
  await assertRejects(wrong, TypeError, "onFile must return");
});

Deno.test("a file input left empty is an empty File, and no upload", async () => {
  const body = bodyOf(
    file("a", "", ""),
    file("b", "", "x"),
    file("c", "c", ""),
  );
  for (const size of SIZES) {
    const options = { maxFiles: 2, onFile: () => "upload" };
    assertEquals(await read(responseOf(body, FORM, size), options), [
      ["a", "", "text/plain", ""],
      ["b", "upload"],
      ["c", "upload"],
    ]);
  }
});

Deno.test("an error in onFile is passed on, and cancels the source", async () => {
  const failure = new Error("disk full");
  const onFile = () => Promise.reject(failure);
  const source = endless(file("a", "a", ""), "x");
  assert(await assertRejects(() => read(source, { onFile })) === failure);
  assert(source.reason === failure);
  const clone = formOf(file("a", "a", "x".repeat(99))).clone();
  assert(await assertRejects(() => read(clone, { onFile })) === failure);
});

Deno.test("each limit allows its value, and names itself one past it", async () => {
  const fields = [field("a", "123"), field("b", "45")];
  const body = bodyOf(...fields, file("c", "c", "6789"), file("d", "d", ""));
  const query = "a=%31%32%33&b=45";
  const shared = [
    ["maxFields", 2, "too_many_parts"],
    ["maxFieldSize", 3, "part_too_large"],
    ["maxTotalFieldSize", 7, "body_too_large"],
  ];
  const cases = [
    ...[
      ...shared,
      ["maxFiles", 2, "too_many_parts"],
      ["maxFileSize", 4, "part_too_large"],
      ["maxTotalSize", body.length, "body_too_large"],
    ].map((limit) => [body, FORM, ...limit]),
    ...[...shared, ["maxTotalSize", query.length, "body_too_large"]]
      .map((limit) => [query, URL_ENCODED, ...limit]),
  ];
  const careless = (part) => part.text().catch(() => "swallowed");
  for (const [text, type, name, most, code] of cases) {
    for (const size of SIZES) {
      for (const onFile of [undefined, () => {}, careless]) {
        const within = (limit) =>
          read(responseOf(text, type, size), { onFile, [name]: limit });
        await within(most);
        await within(Infinity);
        const error = await assertRejects(
          () => within(most - 1),
          MultipartError,
          `${name} is ${most - 1}`,
        );
        assertEquals(error.code, code);
      }
    }
  }
});

longTest(
  "the default limits stop endless forms early, and cancel them",
  async () => {
    const filler = "x".repeat(65_536);
    const query = { "content-type": URL_ENCODED };
    const announced = { "content-type": FORM, "content-length": "9999999999" };
    for (
      const [name, mostSent, source] of [
        ["maxFieldSize", 1.2e6, endless(field("a", ""), filler)],
        ["maxFileSize", 68e6, endless(file("a", "a", ""), filler)],
        ["maxFields", 6e4, endless(field("a", ""), field("a", ""))],
        ["maxFiles", 8e3, endless(field("a", ""), file("a", "a", ""))],
        ["maxTotalFieldSize", 17e6, endless("\r\n", field("a", filler))],
        ["maxFieldSize", 3.4e6, endless("a=", filler, query)],
        ["maxHeaderSize", 3.4e6, endless("a", filler, query)],
        ["maxFields", 3e3, endless("a", "&a", query)],
        ["maxTotalSize", 0, endless("x", "x", announced)],
      ]
    ) {
      const error = await assertRejects(
        () => read(source),
        MultipartError,
        name,
      );
      assert(
        source.sent <= mostSent,
        `${name}: ${source.sent} bytes were read`,
      );
      assert(source.reason === error);
    }
  },
);

Deno.test("what is no whole form is an error that says why", async () => {
  const nameless = bodyOf("--b\r\n\r\nlost\r\n", field("a", "1"));
  for (
    const [body, type, words] of [
      ["{}", "application/json", '"application/json" is neither'],
      ["", "multipart/form-data", "has no boundary"],
      [field("a", "1"), FORM, "ends in a body"],
      [nameless, FORM, "has no name"],
    ]
  ) {
    await assertRejects(
      () => read(responseOf(body, type)),
      MultipartError,
      words,
    );
  }
  const defects = [];
  const onDefect = ({ code }) => defects.push(code);
  const source = responseOf(nameless, FORM);
  assertEquals(await read(source, { onDefect }), [["a", "1"]]);
  assertEquals(defects, ["malformed_header"]);
  await assertRejects(() => read(source), TypeError, "read already");
  for (const name of ["onFile", "maxFiles", "charset"]) {
    await assertRejects(() => read(formOf(), { [name]: "x" }), Error, name);
  }
});

/** A charset's name, some bytes in it, and their text. */
const TEXTS = [
  ["windows-1252", "Z\xfcrich \x80", "Zürich €"],
  ["cp1251", "\xcc\xe8\xf0", "Мир"],
  // The second byte of each character is that of a backslash.
  ["cp932", "\x95\x5c\x83\x5c", "表ソ"],
  ["MS949", "\xc7\xd1", "한"],
  ["cp936", "\xd6\xd0", "中"],
  ["cp950", "\xb3\x5c", "許"],
  ["euc_jp", "\xc6\xfc", "日"],
  ["ISO-2022-JP", '\x1b$B$"\x1b(B', "あ"],
  ["cp65001", "\xc3\xbc", "ü"],
];

Deno.test("values and names are read in the charset, however it is given", async () => {
  const describe = async (
    part,
  ) => [part.name, part.filename, await part.text()];
  for (const [charset, bytes, text] of TEXTS) {
    const parts = [field(bytes, bytes), file(bytes, bytes, "x")];
    const pair = `${bytes}=${bytes}`.replace(
      /[^=]/g,
      (sign) => `%${sign.charCodeAt(0).toString(16)}`,
    );
    const declaration = field("_charset_", charset);
    const expected = [[text, text], [text, text, "text/plain", "x"]];
    for (
      const [first, query, parameter, options] of [
        [declaration, `_charset_=${charset}&`, "; charset=koi8-r", {}],
        ["", "", `; charset=${charset}`, { charset: "koi8-r" }],
        [field("_charset_", ""), "_charset_=&", "", { charset }],
      ]
    ) {
      for (const size of SIZES) {
        const form = () =>
          responseOf(bodyOf(first, ...parts), FORM + parameter, size);
        assertEquals((await read(form(), options)).slice(-2), expected);
        const skipFirst = (part) => part.name !== "_charset_" && describe(part);
        assertEquals((await mapParts(form(), skipFirst, options)).slice(-2), [
          [text, undefined, text],
          [text, text, "x"],
        ]);
        const encoded = responseOf(query + pair, URL_ENCODED + parameter, size);
        assertEquals((await read(encoded, options)).at(-1), [text, text]);
      }
    }
    const last = await read(formOf(...parts, declaration));
    assertEquals(last.slice(0, 2), expected);
    const piped = formOf(declaration, parts[0]).body
      .pipeThrough(new MultipartStream({ boundary: "b" }));
    const [, described] = await Array.fromAsync(piped, describe);
    assertEquals(described, [text, undefined, text]);
  }
});

Deno.test("a form's charset spares what has a charset of its own", async () => {
  const u = "\xc3\xbc";
  const form = formOf(
    field("_charset_", "windows-1252"),
    field(u, u, "\r\nContent-Type: text/plain; charset=utf-8"),
    field("json", u, "\r\nContent-Type: application/json"),
    file("file", u, u),
  );
  const describe = async (part) => [part.name, await part.text()];
  const parts = (await mapParts(form.clone(), describe)).slice(1);
  assertEquals(parts, [["ü", "ü"], ["json", "ü"], ["file", "ü"]]);
  const options = { onFile: (part) => part.filename };
  assertEquals((await read(form, options)).slice(1), parts);
});

Deno.test("an unknown charset is an error only for text that is not UTF-8", async () => {
  const valueOf = async (bytes) =>
    (await read(formOf(field("_charset_", "nope"), field("a", bytes))))[1][1];
  assertEquals(await valueOf("\xc3\xbc"), "ü");
  await assertRejects(() => valueOf("\xfc"), MultipartError, '"nope"');
});
