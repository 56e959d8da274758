// These need no process, so every spelling can be tried.
import { assertEquals, assertThrows } from "@std/assert";
import { Arguments, UsageError } from "../../src/cli/arguments.ts";
import { get } from "../../src/cli/get.ts";

const URL = "http://127.0.0.1:1/a";
const parse = (line) => new Arguments(get, line.replace("URL", URL).split(" "));

Deno.test("habits of curl, wget and aria2 mean what they mean there", () => {
  for (
    const [line, expected] of [
      ["-L -O -J -f URL", {}],
      ["-fsSLO URL", { quiet: true }],
      ["URL -OJL", {}],
      ["-LOR URL", {}],
      ["-LO -C - URL", {}],
      ["-OC- --continue-at - URL", {}],
      ["-c URL", {}],
      ["URL --continue=true -nv -c", {}],
      ["-cO file URL", { output: "file" }],
      ["URL -Ofile", { output: "file" }],
      ["-qO- URL", { output: "-", quiet: true }],
      ["-O - URL", { output: "-" }],
      ["-sLo file URL", { output: "file", quiet: true }],
      ["--output-document=a=b URL", { output: "a=b" }],
      ["-c -x 8 URL", { connections: "8" }],
      ["-x16 -s16 URL", { connections: "16" }],
      ["-c 2 URL", { connections: "2" }],
      ["-c=2 URL", { connections: "2" }],
      ["-qc2 URL", { connections: "2", quiet: true }],
      ["-oLk URL", { output: "Lk" }],
      ["-r -1kB,0-9 URL", { range: "-1kB,0-9" }],
      ["-A me URL", { header: "User-Agent: me" }],
    ]
  ) {
    const args = parse(line);
    const found = ["output", "connections", "range", "header"]
      .map((name) => [name, args.text(name)])
      .concat([["quiet", args.has("quiet")]]).filter(([, value]) => value);
    assertEquals(Object.fromEntries(found), expected, line);
    assertEquals(args.operands, [URL], line);
  }
});

Deno.test("a habit that cannot work says what to type", () => {
  for (
    const [line, words] of [
      ["--no-check-certificate URL", "--cacert FILE"],
      ["-k 1M URL", "leave it out"],
      ["-C 100 URL", "--range N-"],
      ["-x localhost:3128 URL", "HTTPS_PROXY"],
      ["-P folder URL", "-o FOLDER"],
      ["--tries=3 URL", "--retries N"],
      ["-Ly URL", "Unknown option -y"],
    ]
  ) assertThrows(() => parse(line), UsageError, words);
});

Deno.test("a rate is read as curl reads it, or with our units", () => {
  const rate = (text) => parse(`URL --limit-rate ${text}`).rate("limit-rate");
  assertEquals(
    ["500k", "2M", "1.5m", "2MB", "64KiB/s", "900"].map(rate),
    [512_000, 2_097_152, 1_572_864, 2_000_000, 65_536, 900],
  );
  assertThrows(() => rate("fast"), UsageError, "--limit-rate");
});
