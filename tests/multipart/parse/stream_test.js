import { assert, assertEquals, assertRejects } from "@std/assert";
import {
  MultipartError,
  MultipartStream,
  parseMultipart,
} from "../../../mod.ts";
import { text, utf8 } from "../../support/bytes.js";
import { eventually, sleep } from "../../support/harness.js";
import { mapParts, responseOf } from "../../support/multipart.js";

const TYPE = "multipart/mixed; boundary=b";
const bodyOf = (...parts) =>
  parts.map((part) => `--b\r\n${part}\r\n`).join("") + "--b--";
const READERS = {
  parseMultipart: (body) =>
    parseMultipart({ headers: new Headers({ "content-type": TYPE }), body }),
  MultipartStream: (body) =>
    body.pipeThrough(new MultipartStream({ boundary: "b" })).values(),
};

/** A body whose first part never ends. */
function endless() {
  const source = { pulls: 0 };
  source.body = new ReadableStream({
    start: (out) => out.enqueue(utf8("--b\r\n\r\n")),
    pull(out) {
      // A reader that never holds back must fail its test, and not hang it.
      if (source.pulls < 100) {
        out.enqueue(new Uint8Array(1000).fill(++source.pulls));
      }
    },
    cancel: () => source.cancelled = true,
  });
  return source;
}

for (const [name, partsOf] of Object.entries(READERS)) {
  Deno.test(`${name}: a skipped body throws, however it was cut`, async () => {
    for (const size of [1, 1000]) {
      const { body } = responseOf(
        bodyOf("\r\none", "\r\n", "\r\nthree"),
        TYPE,
        size,
      );
      const parts = await Array.fromAsync(partsOf(body));
      assertEquals(parts.length, 3);
      await assertRejects(() => parts[0].text(), TypeError, "discarded");
      await assertRejects(() => parts[1].bytes(), TypeError, "discarded");
      await assertRejects(() => parts[2].body.getReader().read(), TypeError);
    }
  });

  Deno.test(`${name}: a read that has begun outlasts moving on`, async () => {
    const texts = [];
    for await (
      const part of partsOf(responseOf(bodyOf("\r\none", "\r\ntwo")).body)
    ) {
      texts.push(part.text());
      await assertRejects(() => part.text(), TypeError, "already");
    }
    assertEquals(await Promise.all(texts), ["one", "two"]);
  });

  Deno.test(`${name}: a slow reader holds the source back, and leaving cancels it`, async () => {
    const source = endless();
    for await (const part of partsOf(source.body)) {
      await part.body.getReader().read();
      // Streams in memory move by microtasks, so all pulls precede any timer.
      await sleep(0);
      assert(source.pulls < 6, `${source.pulls} pulls`);
      break;
    }
    await eventually(() => source.cancelled);
  });

  Deno.test(`${name}: a paused stream delivers what it has`, async () => {
    let out;
    const parts = partsOf(
      new ReadableStream({ start: (source) => out = source }),
    );
    out.enqueue(utf8("--b\r\n\r\nframe 1\r\n--b\r\n"));
    assertEquals(await (await parts.next()).value.text(), "frame 1");
    out.enqueue(utf8("\r\nframe 2\r\n"));
    const reader = (await parts.next()).value.body.getReader();
    assertEquals(text((await reader.read()).value), "frame 2");
    const waiting = assertRejects(() => reader.read(), TypeError);
    await parts.return();
    await waiting;
  });

  Deno.test(`${name}: parts before a fault are read, and the fault is never hidden`, async () => {
    for (const size of [1, 1000]) {
      const { body } = responseOf(
        "--b\r\n\r\none\r\n--b\r\n\r\ntw",
        TYPE,
        size,
      );
      const parts = partsOf(body);
      assertEquals(await (await parts.next()).value.text(), "one");
      const { value: second } = await parts.next();
      await assertRejects(
        () => second.text(),
        MultipartError,
        "ends in a body",
      );
      await assertRejects(() => parts.next(), MultipartError);
    }
    const broken = new ReadableStream({
      pull: (out) => out.error(new URIError()),
    });
    await assertRejects(() => partsOf(broken).next(), URIError);
  });
}

Deno.test("MultipartStream is a TransformStream that pipes on", async () => {
  const stream = new MultipartStream({ boundary: "b" });
  assert(stream instanceof TransformStream);
  const texts = [];
  const write = async (part) => {
    await sleep(1);
    texts.push(await part.text());
  };
  await responseOf(bodyOf("\r\none", "\r\ntwo", "\r\nthree")).body
    .pipeThrough(stream).pipeTo(new WritableStream({ write }));
  assertEquals(texts, ["one", "two", "three"]);
});

Deno.test("cancelling one body skips only that part", async () => {
  const response = responseOf(bodyOf(`\r\n${"a".repeat(50)}`, "\r\ntwo"));
  const read = (part, index) => index === 0 ? part.body.cancel() : part.text();
  assertEquals(await mapParts(response, read), [undefined, "two"]);
});

Deno.test("the boundary is found in every spelling of Content-Type", async () => {
  for (
    const [type, boundary] of [
      ["multipart/mixed; boundary=batch_a=b==", "batch_a=b=="],
      ["multipart/byteranges; boundary=CloudFront:E1", "CloudFront:E1"],
      ['multipart/byteranges; boundary="squid/4 x:1"', "squid/4 x:1"],
      ["multipart/related; type=application/dicom; boundary=b", "b"],
      ['Multipart/Related;start="<a;boundary=c>";;BOUNDARY = "b" ;', "b"],
      ["multipart/x-mixed-replace;boundary=--b", "b"],
    ]
  ) {
    const response = responseOf(
      `--${boundary}\r\n\r\nx\r\n--${boundary}--`,
      type,
    );
    assertEquals(await mapParts(response), ["x"], type);
  }
});

Deno.test("a message that cannot be multipart has its type quoted", async () => {
  for (
    const [type, code] of [
      ["text/plain; boundary=b", "not_multipart"],
      ["multipart/mixed", "invalid_boundary"],
      ["multipart/mixed; boundary=", "invalid_boundary"],
      [`multipart/mixed; boundary=${"b".repeat(257)}`, "invalid_boundary"],
    ]
  ) {
    const read = () => mapParts(responseOf("", type));
    const error = await assertRejects(read, MultipartError, `"${type}"`);
    assertEquals(error.code, code);
  }
  await assertRejects(() => mapParts(new Response()), MultipartError, "(none)");
});

Deno.test("file names are read as their senders meant them", async () => {
  for (
    const [parameters, filename] of [
      ['filename="\xe6\x97\xa5 \xc3\xa0"', "日 à"],
      ["filename=\xc3\xa0", "à"],
      ['filename="caf\xe9.txt"', "café.txt"],
      ["filename=a.txt; filename*=UTF-8''%E2%82%AC%20.txt", "€ .txt"],
      ["filename*=iso-8859-1'en'%A3", "£"],
      ["filename*=unknown''x; filename=plain", "plain"],
      [
        "filename*0*=utf-8''%E2%82; filename*1*=%AC; filename*2=\"%41\"",
        "€%41",
      ],
      ['filename="=?utf-8?B?4oKs?= =?iso-8859-1?Q?=A3_x?="', "€£ x"],
      ['filename="C:\\new\\table.txt"', "C:\\new\\table.txt"],
      ['filename="\\\\host\\share\\"; a=b', "\\\\host\\share\\"],
      ['filename="a\\"b\\\\c;d"', 'a"b\\c;d'],
      ['filename="a%22b%0A100%25"', 'a"b\n100%25'],
      ['filename=""', ""],
      ['other="; filename=x"', undefined],
    ]
  ) {
    const header = `content-DISPOSITION: form-data; name=f; ${parameters}`;
    const read = (part) => [part.name, part.filename, [...part.headers].length];
    const response = responseOf(bodyOf(`${header}\r\n\r\n`));
    assertEquals(await mapParts(response, read), [["f", filename, 1]]);
  }
});

Deno.test("a part has its text, JSON and range", async () => {
  const typed = (charset, body) =>
    `Content-Type: text/plain; charset=${charset}\r\n\r\n${body}`;
  const body = bodyOf(
    typed("ISO-8859-1", "\xe9"),
    typed('"utf-16"', "\xfe\xff\0\xe9"),
    "Content-Type:\r\n\r\n\xc3\xa9",
  );
  assertEquals(await mapParts(responseOf(body)), ["é", "é", "é"]);
  const unknown = responseOf(bodyOf(typed("klingon", "")));
  await assertRejects(() => mapParts(unknown), MultipartError, "klingon");

  const ranges = bodyOf(
    ...["bytes 2-3/9", "bytes=2-3/*", "2-3/9", "items 0-50/99"]
      .map((range) => `Content-Range: ${range}\r\n\r\n42`),
  );
  const response = responseOf(ranges, "multipart/byteranges; boundary=b");
  const read = async (part) => [part.contentRange, await part.json()];
  const range = (total) => [{ first: 2, last: 3, total }, 42];
  assertEquals(await mapParts(response, read), [range(9), range(), range(9), [
    undefined,
    42,
  ]]);
});

Deno.test("parts nest up to maxDepth", async () => {
  const nest = (depth) =>
    depth === 0
      ? "\r\nleaf"
      : `Content-Type: multipart/mixed; boundary=b-${depth}\r\n\r\n` +
        `--b-${depth}\r\n${nest(depth - 1)}\r\n--b-${depth}--`;
  const leaves = (part) =>
    part.headers.has("content-type")
      ? Array.fromAsync(part.parts(), leaves)
      : part.text();
  const read = (depth) =>
    mapParts(responseOf(bodyOf(nest(depth), "\r\nnext")), leaves);
  assertEquals((await read(31)).flat(Infinity), ["leaf", "next"]);
  await assertRejects(() => read(32), MultipartError, "maxDepth is 32");
});
