import {
  assertEquals,
  assertRejects,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import { createHash } from "node:crypto";
import { zsyncIndex } from "../../mod.ts";
import { parseIndex } from "../../src/ranges/zsync/parse_index.ts";
import {
  assertBytes,
  cut,
  join,
  randomBytes,
  text,
  utf8,
} from "../support/bytes.js";
import { tempDir } from "../support/process.js";
import { indexOf } from "../support/zsync_blocks.js";
import { testWith } from "../support/harness.js";

const test = testWith("read", "write");

const CONTENT = randomBytes(10_001);
const hexOf = (hash) => createHash(hash).update(CONTENT).digest("hex");
const headerOf = (index) => text(index).split("\n\n")[0].split("\n");
const empty = (lines) => utf8(`zsync: 0.6.2\n${lines}\n\n`);
const SIZES = "Blocksize: 2048\nLength: 0\n";

test("the strongest known hash of the file is taken", () => {
  const sha1 = `SHA-1: ${hexOf("sha1").toUpperCase()}`;
  const sha256 = `File-Hash: SHA-256:${hexOf("sha256")}`;
  for (
    const [lines, expected] of [
      [[sha1], "sha1"],
      [[`File-Hash: SHA-1:${hexOf("sha1")}`], "sha1"],
      [["Safe: File-Hash", sha256, sha1], "sha256"],
      [["File-Hash: BLAKE3:00", sha1], "sha1"],
      [["File-Hash: BLAKE3:00"], undefined],
    ]
  ) {
    const { fileHash } = parseIndex(indexOf(CONTENT, { lines }));
    assertEquals(fileHash?.algorithm, expected);
    assertEquals(fileHash?.digest.toHex(), expected && hexOf(expected));
  }
});

test("Hash-Lengths has defaults, and Safe excuses unknown headers", () => {
  const index = parseIndex(
    empty(`${SIZES}A: 1\nSafe: A, B\nB: 2\nStrong-Hash-Algorithm: SHA-224`),
  );
  assertEquals([index.matchesInRow, index.sumBytes, index.hashBytes], [
    1,
    4,
    28,
  ]);
});

test("an index that is not read says why", () => {
  for (
    const [bytes, reason] of [
      [utf8("<!doctype html>\n\n"), 'does not start with "zsync:"'],
      [utf8("zsync: 0.6.2\nLength: 1"), "does not end"],
      [utf8(`zsync: 0.0.4\n${SIZES}\n`), "0.0.4"],
      [empty(`${SIZES}Z-Map2: 1\n\0\0\0\0`), "inside a gzip file"],
      [empty(`${SIZES}Z-URL: a.gz`), "inside a gzip file"],
      [empty(`${SIZES}Secret\x1b: 1`), 'unknown header "secret\\u001b"'],
      [empty(`${SIZES}Length: 1`), "different values"],
      [empty(`${SIZES}words`), "no header"],
      [empty(`${SIZES}SHA-1: abc`), "impossible sha1"],
      [empty(`${SIZES}Strong-Hash-Algorithm: CRC`), "unknown block hash"],
      ...["0,2,5", "3,2,5", "2,0,5", "2,5,5", "2,2,0", "2,2,17", "2,2"].map(
        (
          lengths,
        ) => [empty(`${SIZES}Hash-Lengths: ${lengths}`), "Hash-Lengths"],
      ),
      ...[0, 1, 3000, 2 ** 25, 2 ** 32].map(
        (size) => [empty(`Length: 0\nBlocksize: ${size}`), "power of two"],
      ),
      ...["-1", "1e3", "", "9".repeat(20)].map(
        (
          size,
        ) => [empty(`Blocksize: 16\nLength: ${size}`), "impossible Length"],
      ),
      [empty("Blocksize: 16"), "no Length"],
      [empty(`Blocksize: 16\nLength: ${2 ** 50}`), "the limit is"],
      [empty(`Blocksize: 2048\nLength: ${2 ** 34}`), "0 bytes of checksums"],
      [indexOf(CONTENT).subarray(0, -1), "bytes of checksums"],
      [join([indexOf(CONTENT), utf8("\n")]), "bytes of checksums"],
    ]
  ) assertThrows(() => parseIndex(bytes), Error, reason);
});

test("a path, a Blob and a stream give the specified records", async () => {
  using dir = tempDir();
  await Deno.writeFile(dir.path("file"), CONTENT);
  for (const size of [16, 64, 2048, 2 ** 14]) {
    for (
      const source of [
        dir.path("file"),
        new URL(`file://${dir.path("file")}`),
        new Blob([CONTENT]),
        ReadableStream.from(cut(CONTENT, 1, 0, 63, 700, 5000)),
      ]
    ) {
      const index = parseIndex(await zsyncIndex(source, { blockSize: size }));
      const lengths = [index.matchesInRow, index.sumBytes, index.hashBytes];
      const expected = parseIndex(indexOf(CONTENT, { size, lengths }));
      assertBytes(index.records, expected.records);
      assertEquals(index.fileHash.digest.toHex(), hexOf("sha1"));
    }
  }
  assertEquals(parseIndex(await zsyncIndex(new Blob())).blockCount, 0);
});

test("names stay text in the header", async () => {
  const file = new File(["x"], "../a:b #1?\nURL: 表");
  assertEquals(headerOf(await zsyncIndex(file)).slice(1, 3), [
    "Filename: .._a:b #1?_URL: 表",
    "URL: ..%2Fa%3Ab%20%231%3F%0AURL%3A%20%E8%A1%A8",
  ]);
  const index = await zsyncIndex(file, { url: "/a%20b c\r\nLength: 2" });
  assertStringIncludes(text(index), "\nURL: /a%20b%20c%0D%0ALength:%202\n");
});

test("zsyncIndex refuses bad input", async () => {
  const blob = new Blob([CONTENT]);
  for (
    const [source, options, reason] of [
      [blob, { blockSize: 1000 }, "power of two"],
      [blob, { blockSize: "2048" }, "must be a number"],
      [blob, { url: "x".repeat(2000) }, "URL is too long"],
      [blob, { signal: AbortSignal.abort(new Error("enough")) }, "enough"],
      [ReadableStream.from(["text"]), {}, "must give bytes"],
      [CONTENT, {}, "a path, a Blob or a stream"],
    ]
  ) await assertRejects(() => zsyncIndex(source, options), Error, reason);
});

test("a signal ends the wait for a stream that has stalled", async () => {
  const stop = new AbortController();
  const pull = () => stop.abort(new Error("enough"));
  const stalled = new ReadableStream({ pull }, { highWaterMark: 0 });
  const indexing = zsyncIndex(stalled, { signal: stop.signal });
  await assertRejects(() => indexing, Error, "enough");
});
