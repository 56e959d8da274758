import { assertEquals, assertMatch } from "@std/assert";
import { Buffer } from "node:buffer";
import { assertFails, cliTest as test, piecewise } from "../support/cli.js";
import { tempDir } from "../support/process.js";

const crlf = (text) => text.replaceAll("\n", "\r\n");
const BODY = crlf(`--b=1
Content-Type: multipart/alternative; boundary=inner

--inner
Content-Transfer-Encoding: quoted-printable

Zo=C3=AB = =  
ok
--inner--
--b=1
Content-Type: image/png; name="=?utf-8?Q?=C3=A9.png?="
Content-Transfer-Encoding: BASE64

AP8=
AAEC
/w
--b=1--
`);
const TYPE = 'Content-Type: multipart/mixed;\r\n boundary="b=1"\r\n\r\n';
const TREE = `multipart/mixed
├─ 1  multipart/alternative
│  └─ 1.1  9 B
└─ 2  image/png  "é.png"  6 B
`;

const EDITS = [
  (text) => text,
  (text) => text.replaceAll("\r\n", "\n"),
  (text) => text.replaceAll("\r\n", "\r"),
  (text) => text.replace("--inner--\r\n", "--inner--\n"),
  (text) => `\ufeff${text.trimEnd()}`,
  (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
];

test("parts reads a body however it was saved", async () => {
  for (
    const [head, line] of [
      ["", ""],
      ["Note: a preamble\r\n-- not this\r\n-----\r\n", ""],
      [`From a@b Fri Dec 18\r\nSubject: hi\r\n${TYPE}`, ""],
      [
        `HTTP/1.1 100 Continue\r\n\r\nHTTP/2 200 \r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n${TYPE}`,
        "HTTP/2 200  ",
      ],
    ]
  ) {
    for (const edit of EDITS) {
      const { stdout, stderr } = await piecewise(["parts"], {
        input: edit(head + BODY),
      });
      assertEquals(stdout + stderr, line + TREE);
    }
  }
});

test("parts restores line ends where a length proves them", async () => {
  for (const content of ["a\nb", "a\r\nb"]) {
    const range = `bytes 0-${content.length - 1}/9`;
    const body =
      `\r\n--1\r\nContent-Range: ${range}\r\n\r\n${content}\r\n--1--\r\n`;
    for (const lineEnd of ["\n", "\r\n"]) {
      const { stdout } = await piecewise(["parts"], {
        input: body.replace(/\r?\n/g, lineEnd),
      });
      assertEquals(
        stdout,
        `multipart/byteranges\n└─ 1  ${range}  ${content.length} B\n`,
      );
    }
  }
});

test("--extract decodes, and --json tells where", async () => {
  using dir = tempDir();
  const args = ["parts", "--json", "--extract", "out"];
  const { stdout } = await piecewise(args, { input: BODY, cwd: dir.root });
  const { part, filename, size, file, headers } = JSON.parse(stdout).parts[1];
  assertEquals(
    [part, filename, size, file, headers["content-transfer-encoding"]],
    ["2", "é.png", 6, "out/é.png", "BASE64"],
  );
  assertEquals([...await Deno.readFile(dir.path(file))], [
    0,
    255,
    0,
    1,
    2,
    255,
  ]);
  assertEquals(
    await Deno.readTextFile(dir.path("out/part-1.1.txt")),
    "Zoë = ok",
  );
});

test("--extract stays inside its folder, and overwrites nothing", async () => {
  using dir = tempDir();
  await Deno.mkdir(dir.path("out"));
  await Deno.writeTextFile(dir.path("out/a.txt"), "mine");
  await Deno.symlink(dir.path("outside"), dir.path("out/link"));
  const names = [
    "a.txt",
    "../a.txt",
    dir.path("a.txt"),
    "link",
    "..",
    "\x1b[2J\x9b",
  ];
  const input =
    names.map((name) =>
      `--b\nContent-Disposition: attachment; filename="${name}"\n\nx\n`
    )
      .join("") + "--b--";
  const { stdout } = await piecewise(["parts", "--extract", dir.path("out")], {
    input,
  });
  assertMatch(stdout, /^[\P{Cc}\n]+$/u);
  assertEquals(dir.list(), ["out"]);
  assertEquals(dir.list("out"), [
    "_[2J_",
    "a-2.txt",
    "a-3.txt",
    "a-4.txt",
    "a.txt",
    "link",
    "link-2",
    "part-5.txt",
  ]);
  assertEquals(await Deno.readTextFile(dir.path("out/a.txt")), "mine");
});

test("parts refuses what is no message, and then extracts nothing", async () => {
  using dir = tempDir();
  for (
    const [input, words] of [
      ["", "empty"],
      ["some text", "not multipart"],
      ["HTTP/1.1 404 No\nContent-Type: text/html\n\n--b\n", '"text/html"'],
    ]
  ) {
    assertFails(
      await piecewise(["parts", "--extract", dir.path("out")], { input }),
      1,
      words,
    );
  }
  assertFails(await piecewise(["parts", dir.path("none")]), 1, "none");
  assertEquals(dir.list(), []);
});

test("parts saves what it can, and fails if content may be missing", async () => {
  for (
    const [input, code, words] of [
      [BODY.replace("--b=1--\r\n", ""), 1, "ends in a body (in part 2)"],
      [BODY.replace("--inner--\r\n", ""), 1, "(in part 1.1)"],
      [BODY.replace("AAEC", "A*AEC"), 1, "part 2: its base64 is invalid"],
      [TYPE.slice(0, -2) + BODY, 0, "no blank line ends the header"],
    ]
  ) {
    using dir = tempDir();
    const result = await piecewise(["parts", "--extract", dir.root], { input });
    assertFails(result, code, words);
    assertEquals(await Deno.readTextFile(dir.path("part-1.1.txt")), "Zoë = ok");
    assertEquals(
      (await Deno.readFile(dir.path("é.png"))).toHex(),
      "00ff000102ff",
    );
  }
});

test("parts extracts each mail of a mailbox", async () => {
  using dir = tempDir();
  const input = `From a@b Fri Dec 18 10:00:00 2026\n${TYPE}${BODY}\n` +
    "From c@d Sat Dec 19 10:00:00 2026\nSubject: plain\n\nHello\n\n";
  const { code, stderr } = await piecewise(["parts", "--extract", dir.root], {
    input,
  });
  assertEquals([code, stderr], [0, ""]);
  assertEquals(dir.list(), ["part-1.1.1.txt", "part-2.txt", "é.png"]);
  assertEquals(await Deno.readTextFile(dir.path("part-2.txt")), "Hello\n");
});

test("--json keeps headers that are named like its own fields", async () => {
  const headers = { content: "a", file: "b", parts: "c", size: "d" };
  const lines = Object.entries(headers).map((pair) => `${pair.join(": ")}\n`);
  const input = `--b\n${lines.join("")}\nx\n--b--`;
  const { stdout } = await piecewise(["parts", "--json"], { input });
  assertEquals(JSON.parse(stdout).parts, [{ part: "1", size: 1, headers }]);
});
