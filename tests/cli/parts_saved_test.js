// The kinds of file that `parts` reads, without a process for each.
import { assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { Buffer } from "node:buffer";
import zlib from "node:zlib";
import { readSaved } from "../../src/cli/parts/saved.ts";
import { fromLatin1, latin1 } from "../support/multipart.js";

const BODY = "--b\r\n\r\none\r\n--b\r\n\r\n\x00\xff\r\n--b--\r\n";
const TYPE = "Content-Type: multipart/mixed; boundary=b\r\n";
const CONTENT = ["one", "\x00\xff"];

async function read(text) {
  const { tree, defects } = await readSaved(latin1(text));
  const leavesOf = (node) => node.parts?.flatMap(leavesOf) ?? [node];
  const leaves = leavesOf(tree);
  return {
    contents: leaves.map(({ content }) => fromLatin1(content)),
    names: leaves.map(({ filename }) => filename),
    defects: defects.map(({ message }) => message),
  };
}

async function assertHolds(text, expected) {
  const { contents, defects } = await read(text);
  assertEquals([contents, defects], [expected, []], text);
}

const mailbox = (...mails) =>
  mails.map((mail) => `From a@b Fri Dec 18 10:00:00 2026\n${mail}\n`).join("");

Deno.test("a mailbox is parted at its separators, and only there", async () => {
  const mail = `${TYPE}\r\n${BODY}`;
  await assertHolds(
    mailbox(mail, mail, mail),
    [CONTENT, CONTENT, CONTENT].flat(),
  );
  for (const line of ["From MAILER-DAEMON", "From - 2026-12-18 10:00:00"]) {
    await assertHolds(`${line}\n${mail}`.repeat(2), [...CONTENT, ...CONTENT]);
  }
  const prose = "Hi\n\nFrom me to you\nPS: bye\n";
  await assertHolds(mailbox(`A: 1\n\n${prose}`, mail), [prose, ...CONTENT]);
  const forwarded = `Content-Type: message/rfc822\n\n${mailbox("A: 1\n\nx")}`;
  await assertHolds(mailbox(`${TYPE}\n--b\n${forwarded}--b--\n`), ["x"]);
  const patch = mailbox("Subject: [PATCH]\n\nx");
  await assertHolds(mailbox(`${TYPE}\n--b\n\n${patch}\n--b--\n`, mail), [
    patch,
    ...CONTENT,
  ]);
  const { contents, defects } = await read(mailbox(mail.slice(0, -7), mail));
  assertEquals([contents.length, defects.length], [4, 1]);
  assertStringIncludes(defects[0], "Mail 1: ");
});

Deno.test("a mail may be one attachment", async () => {
  for (
    const header of [
      'Content-Type: application/pdf; name="a.pdf"',
      "Content-Disposition: attachment; filename=a.pdf",
    ]
  ) {
    assertEquals(
      await read(
        `To: a@b\n${header}\nContent-Transfer-Encoding: base64\n\nAP8=\n`,
      ),
      { contents: ["\x00\xff"], names: ["a.pdf"], defects: [] },
    );
  }
});

Deno.test("a boundary may be dashes alone", async () => {
  for (const boundary of ["-", "--", "-----"]) {
    for (const header of ["", "Content-Type: a/b\r\n"]) {
      const body = BODY.replaceAll("--b\r\n", `$&${header}`);
      await assertHolds(body.replaceAll("--b", `--${boundary}`), CONTENT);
    }
  }
  await assertRejects(
    () => read("Title\n---\n\ntext\n"),
    Error,
    "not multipart",
  );
});

Deno.test("a capture is decompressed, unless curl has done that", async () => {
  const capture = (coding, body) =>
    `HTTP/1.1 200 OK\r\nContent-Encoding: ${coding}\r\n${TYPE}\r\n${
      body.toString("latin1")
    }`;
  const body = Buffer.from(BODY, "latin1");
  for (
    const [coding, packed] of [
      ["gzip", zlib.gzipSync(body)],
      ["GZIP", zlib.gzipSync(body, { level: 0 })],
      ["deflate", zlib.deflateSync(body)],
      ["deflate", zlib.deflateRawSync(body, { level: 0 })],
      ["br", zlib.brotliCompressSync(body)],
      ["gzip, br", zlib.brotliCompressSync(zlib.gzipSync(body))],
      ["zstd", body],
    ]
  ) {
    await assertHolds(capture(coding, packed), CONTENT);
    await assertHolds(capture(coding, body), CONTENT);
  }
  await assertRejects(
    () => read(capture("zstd", "(\xb5/\xfd")),
    Error,
    "curl --compressed",
  );
  const cut = await read(capture("gzip", zlib.gzipSync(body).subarray(0, -4)));
  assertEquals(cut.contents, CONTENT);
  assertStringIncludes(cut.defects[0], "damaged or cut short");
});

Deno.test("MHTML's files are named by their Content-Location", async () => {
  for (
    const [location, name] of [
      ["https://a.example/img/caf%C3%A9.png?v=1/2#x", "café.png"],
      ["file:///C:/My Files/a.png", "a.png"],
      ["logo", "logo.png"],
      ["https://a.example/..%2F..%2F.profile", "profile.png"],
      ["/a%00%1b%.png", "a__%.png"],
      ["https://a.example", undefined],
      ["https://a.example/b/", undefined],
      ["cid:css-1@mhtml.blink", undefined],
    ]
  ) {
    const { names } = await read(
      `--b\nContent-Type: image/png\nContent-Location: ${location}\n\nx\n--b--`,
    );
    assertEquals(names, [name], location);
  }
});
