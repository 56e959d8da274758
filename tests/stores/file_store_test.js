import {
  assert,
  assertEquals,
  assertMatch,
  assertRejects,
  assertThrows,
} from "@std/assert";
import { FileStore, SplitError } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { eventually, testWith } from "../support/harness.js";
import { inProject, run, tempDir } from "../support/process.js";
import {
  counting,
  echo,
  KEY,
  post,
  splitServer,
  stopAfter,
} from "../support/split.js";
import { storeContract } from "./store_contract.js";
import { longTest } from "../support/cases.js";

const test = testWith("net", "read", "write");
const K = `&splitKey=${KEY}`;
const BODY = randomBytes(200_000);
const resuming = { packetSize: 20_000, concurrency: 1, resumeKey: "secret" };

storeContract((name, body) =>
  test(`FileStore ${name}`, async () => {
    using dir = tempDir();
    await using store = new FileStore({ dir: dir.root });
    await body(store);
  })
);

/** A server whose `restart` gives it a new store on the same folder. */
function onDisk(handler = echo, options = {}) {
  const dir = tempDir();
  let store = new FileStore({ dir: dir.root });
  const current = new Proxy({}, {
    get: (_, name) => store[name]?.bind?.(store) ?? store[name],
  });
  const server = splitServer(handler, { ...options, store: current });
  return Object.assign(server, {
    dir,
    /** The paths of the files whose names match. */
    files: (pattern = /./) =>
      walk(dir.root).filter((path) => pattern.test(path)),
    async restart(meanwhile) {
      await store.close();
      await meanwhile?.();
      store = new FileStore({ dir: dir.root });
    },
    async [Symbol.asyncDispose]() {
      server[Symbol.dispose]();
      await store.close();
      dir[Symbol.dispose]();
    },
  });
}

const walk = (dir) =>
  [...Deno.readDirSync(dir)].flatMap((
    { name, isDirectory },
  ) => [`${dir}/${name}`, ...isDirectory ? walk(`${dir}/${name}`) : []]);
const interrupt = (server, packets) =>
  assertRejects(
    () => post(server, BODY, { ...resuming, ...stopAfter(packets) }),
    URIError,
  );

const DAMAGES = {
  shortened: (path) => Deno.truncateSync(path, Deno.statSync(path).size - 200),
  emptied: (path) => Deno.truncateSync(path),
  removed: (path) => Deno.removeSync(path),
  torn: (path) =>
    Deno.writeFileSync(path, Deno.readFileSync(path).fill(0, 4096, 8192)),
};

test("packets, ids and answers outlast a restart", async () => {
  await using server = onDisk(echo, {
    responsePacketSize: 2,
    ids: "sequential",
  });
  const { id } = await server.post("/p?q=1&maxPackets=3", "ab");
  await server.post(`/p?requestId=${id}&packet=2`, "ef");
  const usage = await server.usage();
  await server.restart();
  assertEquals(await server.usage(), usage);
  assertEquals((await server.post("maxPackets=2")).id, id + 1);
  assertEquals(
    (await server.post(`/p?requestId=${id}&packet=1`, "cd")).packet,
    "ab",
  );
  const answered = await server.usage();
  await server.restart();
  assertEquals(await server.usage(), answered);
  assertEquals((await server.get("/p?getResponse=true&packet=2")).packet, "ef");
  assertEquals(server.runs, 1);
});

test("a handler that ran, or was running, is not run again after any number of restarts", async () => {
  await using server = onDisk(({ url }) =>
    url.includes("hang") ? new Promise(() => {}) : new Response()
  );
  await server.post(`maxPackets=1${K}a`);
  await server.get(`release=true${K}a`);
  const hanging = server.post(`hang&maxPackets=1${K}b`);
  await eventually(() => server.runs === 2);
  for (const _ of [1, 2]) {
    await server.restart();
    assertEquals((await server.post(`maxPackets=1${K}a`)).code, 400);
    assertMatch(
      (await server.post(`maxPackets=1${K}b`)).message,
      /not run again/,
    );
  }
  await hanging;
  assert(server.runs === 2 && await server.isEmpty());
});

test("a damaged packet counts as missing, with or without a restart", async () => {
  for (const [name, damage] of Object.entries(DAMAGES)) {
    for (const restarts of [true, false]) {
      await using server = onDisk();
      await interrupt(server, 6);
      const harm = () => server.files(/\/body$/).forEach(damage);
      await (restarts ? server.restart(harm) : harm());
      const fetch = counting();
      assertBytes(
        await (await post(server, BODY, { ...resuming, fetch })).bytes(),
        BODY,
      );
      const sent = ["shortened", "torn"].includes(name) ? 100_000 : 200_000;
      assertEquals([fetch.sentBytes(), server.runs], [sent, 1], name);
    }
  }
});

test("a packet in a file of its own is never delivered damaged", async () => {
  for (const [name, damage] of Object.entries(DAMAGES)) {
    for (const restarts of [true, false]) {
      await using server = onDisk();
      const { id } = await server.post(`maxPackets=2${K}`, BODY);
      // A repeat finds its place taken.
      await server.post(`requestId=${id}&packet=0${K}`, BODY);
      const harm = () => server.files(/\.packet/).forEach(damage);
      await (restarts ? server.restart(harm) : harm());
      const reply = await server.post(`requestId=${id}&packet=1${K}`);
      if (name === "torn" && !restarts) {
        assertEquals(reply.code, 500);
        assertMatch(server.errors[0].message, /damaged/);
      } else assertEquals(server.runs, 0, name);
    }
  }
});

longTest(
  "a damaged answer is never delivered, and its handler not run again",
  async () => {
    for (const [name, damage] of Object.entries(DAMAGES)) {
      for (
        const file of name === "torn"
          ? [/answer$/]
          : [/answer$/, /answer\.json/]
      ) {
        await using server = onDisk(() => new Response(BODY), {
          responsePacketSize: 10_000,
        });
        await (await post(server, "a", resuming)).body.cancel();
        await server.restart(() => server.files(file).forEach(damage));
        await assertRejects(
          async () => (await post(server, "a", resuming)).bytes(),
          SplitError,
          "not run again",
        );
        assertEquals(server.runs, 1);
      }
    }
  },
);

test("start-up removes what has expired, and nothing else", async () => {
  await using server = onDisk();
  const foreign = [
    "notes.txt",
    "piecewise-v1/notes.txt",
    "piecewise-v1/marks/mine",
    "piecewise-v2/notes.txt",
    `${crypto.randomUUID()}`,
  ];
  for (const name of foreign) {
    Deno.writeTextFileSync(server.dir.path(name), "mine");
  }
  const before = server.files().sort();
  await server.post("maxPackets=2", "a");
  const [state] = server.files(/receiving\.json$/);
  const folder = state.slice(0, -"receiving.json".length);
  // The time of a transfer's folder is that of its last progress.
  await server.restart(() => Deno.utime(folder, 0, 0));
  assertEquals(server.files().sort(), before);
});

test("files are private, named by no caller, and go with their transfer", async () => {
  await using server = onDisk();
  const { id } = await server.post(
    `/..%2Fevil?maxPackets=2&splitKey=evil..${KEY}`,
    "a",
  );
  const check = () => {
    for (const path of server.files()) {
      assertEquals(Deno.statSync(path).mode & 0o077, 0, path);
      assert(!path.includes("evil"), path);
    }
  };
  check();
  await server.post(
    `/..%2Fevil?requestId=${id}&packet=1&splitKey=evil..${KEY}`,
    "b",
  );
  await eventually(() => server.files(/\.packet|body$/).length === 0);
  check();
  await server.get(`/..%2Fevil?release=true&splitKey=evil..${KEY}`);
  await eventually(() => server.dir.list("piecewise-v2").length === 1);
  check();
});

testWith("read", "write", "run")(
  "a second store on a folder is refused, here or in another process",
  async () => {
    using dir = tempDir();
    const store = new FileStore({ dir: dir.root });
    assertThrows(
      () => new FileStore({ dir: `${dir.root}/.` }),
      Error,
      "Another FileStore",
    );
    const { stderr } = await run(
      Deno.execPath(),
      ["run", "-RW", "-", dir.root],
      {
        cwd: inProject(""),
        input:
          'import { FileStore } from "./mod.ts"; new FileStore({ dir: Deno.args[0] });',
      },
    );
    assertMatch(stderr, /Another FileStore/);
    await store.close();
    await assertRejects(() => store.usage(), Error, "closed");
    await new FileStore({ dir: new URL(`file://${dir.root}`) }).close();
    for (const options of [undefined, {}, { dir: "" }]) {
      assertThrows(() => new FileStore(options), TypeError, "dir");
    }
  },
);

test("the larger defaults give way to the user's limits", async () => {
  await using server = onDisk(echo, { maxStoredBytes: 1e12 });
  const { limits } = await server.post(`maxPackets=2${K}`);
  assertEquals(limits, {
    maxRequestBytes: 64 * 2 ** 30,
    maxPackets: 100_000,
    maxStoredBytes: 1e12,
    idleTimeoutMs: 86_400_000,
  });
});

for (const version of [1, 2]) {
  test(`a folder of format ${version} opens whole`, () => opensWhole(version));
}

async function opensWhole(version) {
  await using server = onDisk();
  const fixture = JSON.parse(
    await Deno.readTextFile(
      inProject(`tests/stores/file_store_v${version}.json`),
    ),
  );
  await server.restart(() => {
    for (const [name, content] of Object.entries(fixture)) {
      Deno.mkdirSync(server.dir.path(name.replace(/[^/]*$/, "")), {
        recursive: true,
      });
      Deno.writeTextFileSync(server.dir.path(name), content);
    }
  });
  assertEquals(
    (await server.post("requestId=0&packet=1", "second")).packet,
    "first, second",
  );
  const answered = await server.post(`maxPackets=1${K}answered`);
  assertEquals(await server.packets(answered, `${K}answered`), [
    "an an",
    "swer",
  ]);
  assertEquals((await server.post(`maxPackets=1${K}released`)).code, 400);
  assertEquals((await server.post(`maxPackets=1${K}running`)).code, 500);
  const fetch = counting();
  const through = (url, init) =>
    fetch(url.replace("http://127.0.0.1", server.url), init);
  const response = await post({ url: "http://127.0.0.1/" }, "resumed body", {
    ...resuming,
    packetSize: 4,
    fetch: through,
  });
  assertEquals([await response.text(), fetch.sentBytes(), server.runs], [
    "resumed body",
    4,
    2,
  ]);
}
