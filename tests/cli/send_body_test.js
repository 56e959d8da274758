import { assertEquals } from "@std/assert";
import { parseMultipart } from "../../mod.ts";
import { assertBytes, randomBytes, utf8 } from "../support/bytes.js";
import {
  assertFails,
  cliArgs,
  cliTest as test,
  piecewise,
} from "../support/cli.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { splitServer } from "../support/split.js";

/** A server that echoes, and a `send` that gives the request as it arrived. */
function setUp() {
  const dir = tempDir();
  let headers;
  const server = splitServer((request) => {
    headers = request.headers;
    return new Response(request.body);
  });
  const env = { XDG_STATE_HOME: dir.path("state") };
  return {
    dir,
    server,
    async send(args, input) {
      const options = { cwd: dir.root, env, input };
      const result = await piecewise(["send", server.url, ...args], options);
      return { ...result, headers, type: headers?.get("content-type") };
    },
    [Symbol.dispose]: () => [server, dir].map((it) => it[Symbol.dispose]()),
  };
}

test("-d and -u work as in curl", async () => {
  using it = setUp();
  await Deno.writeTextFile(it.dir.path("more"), "c=3\r\n4\n");
  const { stdout, type, headers } = await it.send([
    ...["-da=1", "-d", "b=é\n", "--data=@more", "-d", "", "-d", "@-"],
    ...["-quZoë:a:b"],
  ], "e=5\n");
  assertEquals(stdout, "a=1&b=é\n&c=34&&e=5");
  assertEquals(type, "application/x-www-form-urlencoded");
  assertEquals(headers.get("authorization"), "Basic Wm/DqzphOmI=");
});

test("-F sends texts, files and standard input as one form", async () => {
  using it = setUp();
  const file = randomBytes(5000);
  await Deno.writeFile(it.dir.path("a;b.png"), file);
  await Deno.writeTextFile(it.dir.path("note"), "x\r\n");
  const fields = [
    ...["t=a=b;c", 'q="\\";type=";type=text/x', "e=", "n=<note"],
    `f=@${it.dir.path("a;b.png")}`,
    'g=@"note";type=text/csv;charset=utf-8;filename="日;.csv"',
  ];
  for (const piped of [[], ["p=@-"]]) {
    const { bytes, type } = await it.send([
      ...[...fields, ...piped].flatMap((field) => ["-F", field]),
      "--packet-size=333",
    ], "piped");
    const headers = { "content-type": type };
    const seen = [];
    for await (const part of parseMultipart(new Response(bytes, { headers }))) {
      const content = await (part.name === "f" ? part.bytes() : part.text());
      const type = part.headers.get("content-type");
      seen.push(
        [part.name, content, type, part.filename].filter((it) => it != null),
      );
    }
    assertEquals(seen, [
      ["t", "a=b;c"],
      ["q", '";type=', "text/x"],
      ["e", ""],
      ["n", "x\r\n"],
      ["f", file, "image/png", "a;b.png"],
      ["g", "x\r\n", "text/csv;charset=utf-8", "日;.csv"],
      ...piped.map(() => ["p", "piped", "application/octet-stream", "-"]),
    ]);
  }
});

test("a wrong body is refused before anything is sent", async () => {
  using it = setUp();
  await Promise.all([
    [["-d", "a", "-F", "a=b"], 2, "--data or --form"],
    [["-XGET", "-d", "a"], 2, "A GET takes no --data"],
    [["-F", "a"], 2, "NAME=TEXT"],
    [["-F", "a=@none"], 1, "none"],
    [["-F", "a=@-", "-F", "b=<-"], 2, "only once"],
    [["-u", "ada"], 2, "NAME:PASSWORD"],
  ].map(async ([args, ...fault]) =>
    assertFails(await it.send(args), ...fault)
  ));
  assertEquals(it.server.runs, 0);
});

test("piped JSON gets its type, and what only resembles it does not", async () => {
  using server = splitServer(async (request) => {
    const { length } = await request.bytes();
    return Response.json([length, request.headers.get("content-type")]);
  });
  const line = '{"a":"]\\"","b":[true,null,-1e3]}';
  await Promise.all([
    [`\ufeff ${line}\r\n`, "application/json"],
    [`[${Array(9000).fill(line)}]`, "application/json"],
    [`${line}\n`.repeat(9000), null],
    ["[section]\n", null],
  ].map(async ([input, type]) => {
    const { stdout } = await piecewise(["send", server.url], { input });
    assertEquals(JSON.parse(stdout), [utf8(input).length, type]);
  }));
});

test("a pipe is sent while it is still open", async () => {
  using server = splitServer();
  const child = new Deno.Command(Deno.execPath(), {
    args: cliArgs("send", server.url, "--packet-size=50kB"),
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  const [input, writer] = [randomBytes(400_000), child.stdin.getWriter()];
  await writer.write(input);
  await eventually(async () => (await server.usage()).bytes > 200_000)
    .finally(() => writer.close());
  assertBytes((await child.output()).stdout, input);
});

test("--stall-timeout gives up on a server that says nothing", async () => {
  using server = serve(() => new Promise(() => {}));
  const args = ["send", server.url, "--stall-timeout=50ms", "--retries=0"];
  // One packet alone could be waiting for its handler, which is no stall.
  const result = await piecewise([...args, "--packet-size=1"], {
    input: "abc",
  });
  assertFails(result, 1, "50 ms");
});
