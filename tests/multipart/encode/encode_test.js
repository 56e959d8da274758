import {
  assertEquals,
  assertNotEquals,
  assertRejects,
  assertThrows,
} from "@std/assert";
import {
  encodeMultipart,
  Message,
  MultipartError,
  parseMultipart,
  RequestMessage,
  ResponseMessage,
} from "../../../mod.ts";
import { cut, text, utf8 } from "../../support/bytes.js";
import { eventually } from "../../support/harness.js";
import { responseOf } from "../../support/multipart.js";

const textOf = ({ body }) => new Response(body).text();
const streamOf = (content) => ReadableStream.from(cut(utf8(content), 2));

Deno.test("encodeMultipart writes each kind of body, and knows its length", async () => {
  const encoded = encodeMultipart([
    { headers: { "X-a": "é" }, body: "é" },
    { headers: new Headers({ "content-id": "1" }), body: utf8("bytes") },
    { body: new Blob(["blob"], { type: "a/b" }) },
    { body: streamOf("stream"), size: 6 },
    {},
  ], { boundary: "a b", subtype: "related" });
  const expected =
    "--a b\r\nX-a: é\r\n\r\né\r\n--a b\r\nContent-ID: 1\r\n\r\nbytes" +
    "\r\n--a b\r\nContent-Type: a/b\r\n\r\nblob\r\n--a b\r\n\r\nstream" +
    "\r\n--a b\r\n\r\n\r\n--a b--\r\n";
  assertEquals(await textOf(encoded), expected);
  assertEquals(encoded.contentLength, utf8(expected).length);
  assertEquals(encoded.contentType, 'multipart/related; boundary="a b"');
  assertEquals(
    encodeMultipart([{ body: streamOf("") }]).contentLength,
    undefined,
  );
  assertNotEquals(
    encodeMultipart([]).contentType,
    encodeMultipart([]).contentType,
  );
});

Deno.test("Deno's formData reads the output", async () => {
  const { contentType, body } = encodeMultipart([
    { name: "naïve", body: "line\r\n" },
    { name: "file", body: new File(["x"], "日本.txt", { type: "a/b" }) },
  ], { subtype: "form-data" });
  const headers = { "content-type": contentType };
  const form = await new Response(body, { headers }).formData();
  const { name, type, size } = form.get("file");
  assertEquals([form.get("naïve"), name, type, size], [
    "line\r\n",
    "日本.txt",
    "a/b",
    1,
  ]);
});

Deno.test("parsed parts can be encoded again as they stream", async () => {
  const body =
    "--b\r\nContent-Disposition: form-data; name=\xc3\xa9\r\n\r\nx\r\n--b--\r\n";
  const encoded = encodeMultipart(parseMultipart(responseOf(body)), {
    boundary: "b",
  });
  assertEquals(await textOf(encoded), body.replace("\xc3\xa9", "é"));
});

Deno.test("a delimiter goes out with the part before it, and cancelling spreads", async () => {
  const ended = [];
  async function* frames() {
    try {
      yield { body: "one" };
      yield { body: new ReadableStream({ cancel: () => ended.push("body") }) };
    } finally {
      ended.push("parts");
    }
  }
  const reader = encodeMultipart(frames(), { boundary: "b" }).body.getReader();
  assertEquals(text((await reader.read()).value), "--b\r\n\r\none\r\n--b");
  await reader.read();
  reader.read();
  await reader.cancel();
  await eventually(() => ended.length === 2);

  const waiting = new ReadableStream({ cancel: () => ended.push("unread") });
  await encodeMultipart([{ body: waiting }]).body.cancel();
  assertEquals(ended.at(-1), "unread");
});

Deno.test("encodeMultipart refuses what would change the structure", async () => {
  for (const value of ["a\r\nB: 1", "a\nb", "a\r", "a\0"]) {
    assertThrows(
      () => encodeMultipart([{ headers: { A: value } }]),
      TypeError,
      "line break",
    );
  }
  for (
    const part of [{ headers: [["A: b", ""]] }, { body: 5 }, "text", new Blob()]
  ) {
    assertThrows(() => encodeMultipart([part]), TypeError);
  }
  assertThrows(
    () => encodeMultipart([], { subtype: "a\r\nb" }),
    TypeError,
    "subtype",
  );
  assertThrows(
    () => encodeMultipart([], { boundary: 'a"' }),
    RangeError,
    "boundary",
  );
  for (
    const content of [
      "--b\r\n",
      "--b",
      "a\r\n--b",
      "a\r\n--b--\r\nc",
      "\r\n--b \r\n",
    ]
  ) {
    for (const body of [content, streamOf(content)]) {
      const encoded = encodeMultipart([{}, { body }], { boundary: "b" });
      await assertRejects(
        () => textOf(encoded),
        MultipartError,
        "part 2 contains",
      );
    }
  }
  for (const [size, word] of [[2, "longer"], [4, "shorter"]]) {
    const encoded = encodeMultipart([{ body: streamOf("abc"), size }]);
    await assertRejects(() => textOf(encoded), TypeError, word);
  }
});

Deno.test("a FormData is encoded as fetch would send it", async () => {
  const form = new FormData();
  form.append('a"\n', "é\none\rtwo\r\n");
  form.append("f", new File(["\n"], "日.txt", { type: "a/b" }));
  form.append("f", new Blob(["bytes"]));
  const native = new Response(form);
  const boundary = native.headers.get("content-type").split("=")[1];
  const encoded = encodeMultipart(form, { boundary });
  const written = await textOf(encoded);
  assertEquals(written.trimEnd(), (await native.text()).trimEnd());
  assertEquals(encoded.contentType, native.headers.get("content-type"));
  assertEquals(encoded.contentLength, utf8(written).length);
});

Deno.test("a form's file has a type unless it is a string", async () => {
  const file = { name: "f", filename: "a" };
  const bytes = utf8("x");
  for (
    const [part, type] of [
      ...[bytes, bytes.buffer, new Blob(["x"]), streamOf("x")]
        .map((body) => [{ ...file, body }, "application/octet-stream"]),
      [{ ...file, body: bytes, headers: { "content-type": "a/b" } }, "a/b"],
      [{ ...file, body: "x" }],
      [{ name: "field", body: bytes }],
    ]
  ) {
    const written = await textOf(encodeMultipart([part]));
    assertEquals(/content-type: (.*)/i.exec(written)?.[1], type);
  }
});

Deno.test("what cannot be a part is refused, and messages still fit", async () => {
  for (
    const part of [
      new RequestMessage({ method: "GET", url: "/a" }),
      new ResponseMessage({ status: 404 }),
      ["name", "value"],
      { name: "a", value: "b" },
      { title: "a" },
      Promise.resolve({}),
      new ArrayBuffer(1),
      new FormData(),
      new Map(),
      new File([], "a"),
      streamOf("x"),
      null,
    ]
  ) {
    assertThrows(() => encodeMultipart([part]), TypeError, " part");
    const pulled = encodeMultipart(
      ReadableStream.from([0]).pipeThrough(
        new TransformStream({ transform: (_, next) => next.enqueue(part) }),
      ),
    );
    if (part instanceof Promise) await pulled.body.cancel();
    else await assertRejects(() => textOf(pulled), TypeError, " part");
  }
  for (const parts of [{ body: "x" }, new Response("x"), "x", undefined]) {
    assertThrows(() => encodeMultipart(parts), TypeError, "iterable");
  }
  const parts = [new Message({ body: "1" }), new Response(utf8("2"))];
  assertEquals(
    await textOf(encodeMultipart(parts, { boundary: "b" })),
    "--b\r\n\r\n1\r\n--b\r\n\r\n2\r\n--b--\r\n",
  );
});

Deno.test("a parsed part gains no header when it is encoded again", async () => {
  const body = "--b\r\nContent-Type: a/b; name=c\r\n\r\nx\r\n--b--\r\n";
  const parts = parseMultipart(responseOf(body));
  assertEquals(await textOf(encodeMultipart(parts, { boundary: "b" })), body);
});

Deno.test("parameters go into the Content-Type, and stay text", () => {
  const typeWith = (parameters) =>
    encodeMultipart([], { subtype: "related", boundary: "b", parameters })
      .contentType.replace("multipart/related; boundary=b", "");
  assertEquals(
    typeWith({ type: "application/dicom", start: "<a@b>", no: undefined }),
    '; type="application/dicom"; start="<a@b>"',
  );
  assertEquals(
    typeWith({ a: '\\"; boundary=c', b: "", c: "日" }),
    '; a="\\\\\\"; boundary=c"; b=""; c*=UTF-8\'\'%E6%97%A5',
  );
  for (
    const parameters of [
      { Boundary: "c" },
      { "boundary*0": "c" },
      { "a=1; b": "c" },
      { a: "1", A: "2" },
      { a: "1\r\nB: 2" },
      { a: 1 },
      new Map([["a", "b"]]),
      "a=b",
    ]
  ) assertThrows(() => typeWith(parameters), TypeError, "Option parameters");
});
