import { assert, assertEquals, assertRejects } from "@std/assert";
import { Buffer } from "node:buffer";
import zlib from "node:zlib";
import { MultipartError, parseFormData } from "../../../mod.ts";
import { randomBytes } from "../../support/bytes.js";
import {
  formOutcomeOf,
  fromLatin1,
  latin1,
  responseOf,
} from "../../support/multipart.js";
import { serve } from "../../support/net.js";
import { testWith } from "../../support/harness.js";

const FORM = "multipart/form-data; boundary=b";
const QUERY = "application/x-www-form-urlencoded";
const JPEG = "\xff\xd8\xff\xe0";
const CODINGS = [
  ["gzip", zlib.gzipSync],
  ["deflate", zlib.deflateSync],
  ["deflate", zlib.deflateRawSync],
  ["br", zlib.brotliCompressSync],
  ["deflate, X-GZIP", (bytes) => zlib.gzipSync(zlib.deflateSync(bytes))],
];

const part = (body, ...headers) =>
  ['Content-Disposition: form-data; name="f"', ...headers, "", body].join(
    "\r\n",
  );
const join = (parts, boundary = "b") =>
  parts.map((text) => `--${boundary}\r\n${text}\r\n`).join("") +
  `--${boundary}--\r\n`;
const typed = (type, body) => part(body, `Content-Type: ${type}`);
const encoded = (encoding, body, ...headers) =>
  part(body, `Content-Transfer-Encoding: ${encoding}`, ...headers);
const group = (parts, boundary = "inner") =>
  typed(`multipart/mixed; boundary=${boundary}`, join(parts, boundary));
const attached = (name, body) =>
  `Content-Disposition: attachment; filename="${name}"\r\n\r\n${body}`;
const file = (name, body) => [name, latin1(body)];
const values = (...all) => ({ entries: all.map((value) => ["f", value]) });

/** The outcome of a multipart form, which must not depend on its chunks. */
async function read(body, options) {
  const whole = await formOutcomeOf(responseOf(body, FORM, 1e6), options);
  assertEquals(await formOutcomeOf(responseOf(body, FORM, 3), options), whole);
  return whole;
}

const post = (body, type, coding, headers) =>
  new Request("http://localhost/", {
    method: "POST",
    body,
    headers: { "content-type": type, "content-encoding": coding, ...headers },
  });

Deno.test("a part without a file name is a file unless it is text", async () => {
  const bytes = "application/octet-stream";
  for (
    const [type, body, expected = file("blob", body)] of [
      ["image/jpeg", JPEG],
      ["IMAGE/JPEG; charset=utf-8", JPEG],
      ["application/pdf", "%PDF-1.4"],
      [bytes, JPEG],
      [bytes, "text, then \0"],
      [bytes, "longer than any field may be"],
      ["application/x-protobuf", "\x08\x01"],
      [bytes, "Zo\xc3\xab", "Zoë"],
      [bytes, "", ""],
      [`${bytes}; charset=latin1`, "Zo\xeb", "Zoë"],
      ["application/ld+json", "{}", "{}"],
      ["application/yaml", "a: 1", "a: 1"],
      ["text/plain", "\0", "\0"],
    ]
  ) {
    const form = join([typed(type, body), part("next")]);
    assertEquals(
      await read(form, { maxFieldSize: 20 }),
      values(expected, "next"),
      type,
    );
  }
});

Deno.test("onFile gets every kind of file, named and decoded", async () => {
  const form = join([
    typed("application/octet-stream", JPEG),
    encoded("base64", btoa(JPEG), "Content-Type: image/jpeg"),
    group([attached("a", "one"), attached("b", "two")]),
  ]);
  const onFile = async (part) => {
    assert(!part.headers.has("content-transfer-encoding"));
    return `${part.name} ${part.filename} ${fromLatin1(await part.bytes())}`;
  };
  assertEquals(
    await read(form, { onFile, maxFields: 0 }),
    values(`f blob ${JPEG}`, `f blob ${JPEG}`, "f a one", "f b two"),
  );
});

Deno.test("transfer encodings are undone, or refused by name", async () => {
  const form = join([
    encoded("BASE64", "Wm/D\r\nqw=="),
    encoded("quoted-printable", "Zo=C3=\r\n=AB"),
    encoded("8bit", "=41"),
    encoded("UTF-8", "=41"),
  ]);
  assertEquals(
    await read(form, { maxFieldSize: 4 }),
    values("Zoë", "Zoë", "=41", "=41"),
  );
  assertEquals(await read(join([encoded("base64", "a*")])), {
    error: "invalid_base64",
  });
  const long = join([encoded("base64", `${btoa("123456")}*`)]);
  assertEquals(await read(long, { maxFieldSize: 4 }), {
    error: "part_too_large",
  });
  const unknown = responseOf(join([encoded("x-uuencode", "a")]), FORM);
  await assertRejects(
    () => parseFormData(unknown),
    MultipartError,
    "x-uuencode",
  );
});

Deno.test("a multipart/mixed field gives each of its values, in order", async () => {
  const inner = group([attached("a", JPEG), group(["\r\ntext"], "deep")]);
  assertEquals(
    await read(join([part("first"), inner, part("last")])),
    values("first", file("a", JPEG), "text", "last"),
  );
  const open = typed("multipart/mixed; boundary=i", "--i\r\n\r\ncut");
  assertEquals(await read(join([open])), { error: "truncated_body" });
});

Deno.test("limits count what comes out, across groups", async () => {
  const pair = group([attached("a", "123"), attached("b", "456")]);
  for (
    const [parts, limit, most, error] of [
      [[pair, pair], "maxFiles", 4, "too_many_parts"],
      [[pair], "maxFileSize", 3, "part_too_large"],
      [[group([group([], "deep")])], "maxDepth", 3, "too_deep"],
      [[part("1"), group(["\r\n2"])], "maxTotalFieldSize", 4, "body_too_large"],
      [[encoded("base64", btoa("1234"))], "maxFieldSize", 4, "part_too_large"],
      [[typed("a/b", JPEG)], "maxFileSize", 4, "part_too_large"],
      [[typed("a/b", JPEG)], "maxFiles", 1, "too_many_parts"],
      [[typed("a/b", "text")], "maxFields", 1, "too_many_parts"],
    ]
  ) {
    assert((await read(join(parts), { [limit]: most })).entries, limit);
    assertEquals(await read(join(parts), { [limit]: most - 1 }), { error });
  }
  const empties = join(Array(3).fill(group([])));
  assertEquals(await read(empties, { maxFields: 1, maxFiles: 1 }), {
    error: "too_many_parts",
  });
});

Deno.test("a field before the first delimiter is an error, and an empty form is none", async () => {
  for (const opening of ["b\r\n", "-b\r\n", "--c\r\n", "x--b\r\n", ""]) {
    for (const rest of [[], [part("2")]]) {
      const form = `${opening}${part("1")}\r\n${join(rest)}`;
      assertEquals(await read(form), { error: "malformed_delimiter" });
    }
  }
  for (const empty of ["--b--", "\r\n--b--\r\n", "A preamble\r\n--b--\r\n"]) {
    assertEquals(await read(empty), values());
  }
});

Deno.test("a compressed form is decoded once, and is an error if cut", async () => {
  const noise = fromLatin1(randomBytes(700));
  for (
    const [type, text, expected] of [
      [QUERY, "f=Zo%C3%AB", values("Zoë")],
      [FORM, join([typed("image/png", noise)]), values(file("blob", noise))],
    ]
  ) {
    for (const [coding, compress] of CODINGS) {
      const bytes = compress(latin1(text));
      const length = { "content-length": bytes.length };
      const outcome = (body, headers) =>
        formOutcomeOf(post(body, type, coding, headers));
      assertEquals(await outcome(bytes, length), expected, coding);
      assertEquals(await outcome(latin1(text)), expected, coding);
      const cut = bytes.subarray(0, -2);
      assertEquals(
        await outcome(cut, length),
        { error: "truncated_body" },
        coding,
      );
      assertEquals(
        await outcome(cut),
        { error: "invalid_content_encoding" },
        coding,
      );
    }
  }
});

testWith("net")(
  "a form that fetch has decoded is not decoded again",
  async () => {
    const body = zlib.gzipSync(latin1(join([typed("image/jpeg", JPEG)])));
    const headers = { "content-type": FORM, "content-encoding": "gzip" };
    await using server = serve(() => new Response(body, { headers }));
    assertEquals(
      await formOutcomeOf(await fetch(server.url)),
      values(file("blob", JPEG)),
    );
  },
);

Deno.test("an unknown coding is refused by name, and a charset is no coding", async () => {
  for (const coding of ["snappy", "zstd"]) {
    const request = post(latin1("\x28\xb5\x2f\xfd"), QUERY, coding);
    await assertRejects(() => parseFormData(request), MultipartError, coding);
  }
  for (const coding of ["UTF-8", "identity"]) {
    assertEquals(await formOutcomeOf(post("f=1", QUERY, coding)), values("1"));
  }
});

Deno.test("a bomb is refused at the limit, and its source is cancelled", async () => {
  for (const [type, start] of [[QUERY, ""], [FORM, join([])]]) {
    const bomb = zlib.gzipSync(
      Buffer.concat([latin1(start), Buffer.alloc(4e6, "&")]),
    );
    const cancelled = Promise.withResolvers();
    const body = new ReadableStream({
      start: (controller) => controller.enqueue(new Uint8Array(bomb)),
      cancel: cancelled.resolve,
    });
    assertEquals(
      await formOutcomeOf(post(body, type, "gzip"), { maxTotalSize: 1e4 }),
      { error: "body_too_large" },
    );
    await cancelled.promise;
  }
});

Deno.test("a preamble that holds no field is skipped", async () => {
  for (
    const preamble of [
      "This is a multi-part message in MIME format.",
      "MIME-Version: 1.0\r\nContent-Disposition: inline\r\n",
      'Parts look like:\r\n  Content-Disposition: form-data; name="x"',
      "The boundary is\r\nb",
    ]
  ) {
    assertEquals(
      await read(`${preamble}\r\n${join([part("1")])}`),
      values("1"),
    );
  }
  assertEquals(await read(`  b\r\n  ${part("1")}\r\n${join([part("2")])}`), {
    error: "malformed_delimiter",
  });
});

Deno.test("a name that is no encoding changes nothing, in either header", async () => {
  for (
    const name of [
      "ISO-8859-1",
      '"utf-8"',
      "charset=UTF-8",
      "identity",
      "None",
      "text",
      "chunked",
      "multipart/form-data",
    ]
  ) {
    assertEquals(await read(join([encoded(name, "1")])), values("1"));
    assertEquals(await formOutcomeOf(post("f=1", QUERY, name)), values("1"));
  }
});
