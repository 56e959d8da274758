// Programs written against the release keep working, and so does a fleet that
// is half upgraded.
import { assert, assertEquals } from "@std/assert";
import { pathToFileURL } from "node:url";
import * as current from "../../mod.ts";
import { RedisStore } from "../../src/split/redis/mod.ts";
import {
  assertBytes,
  compress,
  randomBytes,
  text,
  utf8,
} from "../support/bytes.js";
import { serve } from "../support/net.js";
import { inProject, succeed } from "../support/process.js";
import { redisServer } from "../support/redis.js";
import { released } from "../support/released.js";
import { post, runLuau } from "../support/roblox.js";
import { echo, KEY, plainFetch } from "../support/split.js";

const prose = (times) => utf8('Zoë 😀 "\\\n€'.repeat(times));
const SMALL = {
  client: { packetSize: 1001 },
  server: { responsePacketSize: 777 },
};
const CASES = [
  { name: "empty", body: utf8("") },
  { name: "two bytes", body: utf8("hi") },
  { name: "text, default options", body: prose(350_000) },
  { name: "binary, default options", body: randomBytes(5_300_000) },
  { name: "text, small packets", body: prose(2000), ...SMALL },
  { name: "binary, small packets", body: randomBytes(30_000), ...SMALL },
];

/** One address, whose calls go to a server of each of `libraries` in turn. */
function fleet(libraries, stores, options) {
  const handler = (request) => {
    server.runs++;
    const headers = {
      "x-seen": `${request.method} ${new URL(request.url).search}`,
    };
    return new Response(request.body, { status: 201, headers });
  };
  const servers = libraries.map(({ withSplitRequests }, index) =>
    withSplitRequests(handler, {
      store: stores[index % stores.length],
      ...options,
    })
  );
  let calls = 0;
  const server = serve((request) => servers[calls++ % servers.length](request));
  return Object.assign(server, { runs: 0 });
}

async function echoEveryCase(t, { splitFetch }, libraries, stores) {
  for (const { name, body, client, server: options } of CASES) {
    await t.step(name, async () => {
      using server = fleet(libraries, stores, options);
      // The application's own parameters may have the names of newer ones.
      const query = "?a=b%20c&splitRun=x&splitAsk=status";
      const response = await splitFetch(server.url + query, {
        method: "POST",
        body,
        ...client,
      });
      assertBytes(await response.bytes(), body);
      assertEquals(
        [response.status, response.headers.get("x-seen"), server.runs],
        [201, `POST ${query}`, 1],
      );
    });
  }
}

/** Every reply that a plain client gets in a fixed conversation. */
async function plainReplies({ withSplitRequests }, options) {
  using server = serve(withSplitRequests(
    (request) =>
      request.url.includes("/throw")
        ? Promise.reject(new Error("No"))
        : echo(request),
    { ids: "sequential", maxRequestBytes: 200_000, onError() {}, ...options },
  ));
  const body = prose(9000);
  const read = (index) => [`?getResponse=true&responseId=0&packet=${index}`];
  const replies = [];
  for (
    const [target, packet, headers] of [
      ["?a=1", "not split"],
      ["?maxPackets=3", body.subarray(0, 3)],
      ["?requestId=0&packet=3", "out of range"],
      ["?requestId=0&packet=1&maxPackets=4", "another count"],
      ["?requestId=0&packet=2", await compress(body.subarray(70_000)), {
        "content-encoding": "gzip",
      }],
      ["?REQUESTID=0&Packet=1", body.subarray(3, 70_000)],
      [`${read(1)}&splitRun=5`],
      ...[9999, 2, 1, 0].map(read),
      ["?getResponse=true&responseId=-1&splitAsk=status"],
      ["?requestId=77&packet=0", "unknown"],
      ["?maxPackets=x", "malformed"],
      ["?maxPackets=1", ""],
      ["?maxPackets=1", new Uint8Array([255])],
      ["?maxPackets=1", "a".repeat(200_001)],
      ["?maxPackets=1", "a", { "content-encoding": "compress" }],
      ["throw?maxPackets=1", "a"],
      [`?release=true&splitKey=${KEY}`],
    ]
  ) {
    const method = packet === undefined ? "GET" : "POST";
    const reply = await fetch(`${server.url}/${target}`, {
      method,
      body: packet,
      headers,
    });
    replies.push({
      target,
      status: reply.status,
      headers: [...reply.headers].filter(([name]) => name !== "date"),
      body: text(await reply.bytes()),
    });
  }
  return replies;
}

const entryPoints = (path) =>
  JSON.parse(Deno.readTextFileSync(path("deno.json"))).exports;

/** The exports of a module, types too, and the public members of each. */
async function namesIn(path) {
  const { stdout } = await succeed(Deno.execPath(), ["doc", "--json", path], {
    cwd: inProject(""),
  });
  const [{ symbols }] = Object.values(JSON.parse(stdout).nodes);
  // The command's entry point would run, and it exports nothing.
  const values = symbols?.length ? await import(pathToFileURL(path).href) : {};
  const membersOf = ({ name, declarations }) => [
    ...methodsOf(values[name]?.prototype),
    ...declarations.flatMap(({ def = {} }) => [
      ...[...def.properties ?? [], ...def.methods ?? []].map(({ name }) =>
        name
      ),
      ...symbols.filter((base) =>
        base.name !== name &&
        JSON.stringify(def.extends ?? "").includes(`"${base.name}"`)
      ).flatMap(membersOf),
    ]),
  ];
  return (symbols ?? []).flatMap((symbol) => [
    symbol.name,
    ...membersOf(symbol).map((member) => `${symbol.name}.${member}`),
  ]);
}

/** `deno doc` leaves out what a class inherits from one that is not exported. */
const methodsOf = (prototype) =>
  !prototype || prototype === Object.prototype ? [] : [
    ...Object.getOwnPropertyNames(prototype),
    ...methodsOf(Object.getPrototypeOf(prototype)),
  ];

// This Luau's heap is fixed, and too small for more.
const LUAU_BODIES = [utf8(""), prose(20_000), randomBytes(1_000_001)];

/** Declares the tests against one released version. */
function testAgainst(version, release) {
  const old = release.library;
  const test = (name, body) => Deno.test(`${version}: ${name}`, body);

  const VERSIONS = { old, new: current };
  for (
    const [client, servers, store] of [
      ["old", ["new"], "new"],
      ["new", ["old"], "old"],
      ["old", ["new"], "old"],
      ["new", ["new"], "old"],
      ["old", ["old", "new"], "new"],
      ["new", ["old", "new"], "new"],
      ["new", ["new", "old"], "new"],
      ["new", ["new", "old"], "old"],
    ]
  ) {
    test(`${client} client, ${servers.join(" and ")} server, ${store} MemoryStore`, (t) =>
      echoEveryCase(
        t,
        VERSIONS[client],
        servers.map((name) => VERSIONS[name]),
        [
          new VERSIONS[store].MemoryStore(),
        ],
      ));
  }

  for (const [name, client] of Object.entries(VERSIONS)) {
    test(`${name} client, new and old server on one Redis`, async (t) => {
      const before = await release.load("src/split/redis/mod.ts");
      await using redis = await redisServer();
      await using newer = new RedisStore({ url: redis.url });
      await using older = new before.RedisStore({ url: redis.url });
      await echoEveryCase(t, client, [current, old], [newer, older]);
    });
  }

  for (
    const [name, client, servers] of [
      ["old Luau client, new server", release.path, [current]],
      ["new Luau client, old server", inProject, [old]],
      ["new Luau client, new and old server", inProject, [current, old]],
      ["new Luau client, old and new server", inProject, [old, current]],
    ]
  ) {
    test(name, async () => {
      const run = async (input, options, clientOptions, fetch) => {
        using server = fleet(servers, [new current.MemoryStore()], options);
        const path = client("src/roblox/Piecewise.luau");
        assertBytes(
          await runLuau(post(server, clientOptions), {
            input,
            fetch,
            client: path,
          }),
          input,
        );
        assertEquals(server.runs, 1);
      };
      for (const input of LUAU_BODIES) await run(input);
      await run(randomBytes(30_000), SMALL.server, "packetSize = 1001");
      await run(prose(2000), SMALL.server, "packetSize = 1001", plainFetch);
    });
  }

  test("plain clients get the same bytes as from the release", async () => {
    for (const options of [{}, SMALL.server]) {
      const expected = await plainReplies(old, options);
      assert(expected.some(({ body }) => body.includes('"currentPacket":2')));
      assertEquals(await plainReplies(current, options), expected);
    }
  });

  test("every released entry point, export and member still exists", async () => {
    const [before, now] = [entryPoints(release.path), entryPoints(inProject)];
    const checked = [];
    for (const [entry, file] of Object.entries(before)) {
      // Users import these by path too.
      assertEquals(now[entry], file, entry);
      const names = await namesIn(release.path(file));
      const kept = new Set(await namesIn(inProject(file)));
      assertEquals(
        names.filter((name) => !kept.has(name)),
        [],
        `missing from ${entry}`,
      );
      checked.push(...names);
    }
    for (
      const name of [
        "SplitStore.admit",
        "RedisStore.close",
        "SplitFetchOptions.packetSize",
      ]
    ) {
      assert(checked.includes(name), `${name} was not checked`);
    }
  });

  test("a store and the examples written for the release still type-check", async () => {
    const mod = pathToFileURL(inProject("mod.ts")).href;
    const programs = {
      "own_store.ts": `
      import { withSplitRequests } from "${mod}";
      import { MemoryStore } from "../mod.ts";
      withSplitRequests(() => new Response(), { store: new MemoryStore() });`,
    };
    for (const { name, isFile } of Deno.readDirSync(release.path("examples"))) {
      if (!isFile) continue;
      const source = Deno.readTextFileSync(release.path(`examples/${name}`));
      assert(source.includes('"../mod.ts"'), name);
      programs[name] = source.replaceAll('"../mod.ts"', `"${mod}"`);
    }
    Deno.mkdirSync(release.path("programs"));
    const paths = Object.entries(programs).map(([name, source]) => {
      Deno.writeTextFileSync(release.path(`programs/${name}`), source);
      return release.path(`programs/${name}`);
    });
    await succeed(Deno.execPath(), [
      "check",
      "--config",
      inProject("deno.json"),
      ...paths,
    ]);
  });
}

testAgainst("0.1.0", await released("60a88af"));
testAgainst("0.2.0", await released("261905d"));
