import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { createHash } from "node:crypto";
import { download, DownloadError, zsyncIndex } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { askedOf, fileServer, withHeaders } from "../support/ranges.js";
import { testWith } from "../support/harness.js";

const test = testWith("net", "read", "write");

const SIZE = 200_000;
const NEW = randomBytes(SIZE, 1);
/** The new file with three cuts, so that its blocks lie at odd offsets. */
const OLD = NEW.filter((_, at) => at % 60_000 < 59_993);
const indexOf = (bytes) =>
  zsyncIndex(new Blob([bytes]), { filename: "f", blockSize: 512 });
const INDEX = await indexOf(NEW);
const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const changedAt = (at) => NEW.with(at, NEW[at] ^ 1);
const isIndex = ({ url }) => new URL(url).pathname.endsWith(".zsync");
const dated = (day) => ({
  "last-modified": new Date(day * 864e5).toUTCString(),
});
const edited = (from, to) =>
  Uint8Array.from(
    String.fromCharCode(...INDEX).replace(from, to),
    (char) => char.charCodeAt(0),
  );

/** A server with the file and its index, and a folder with the old file. */
function setUp(quirk = (_, honest) => honest()) {
  const dir = tempDir();
  Deno.writeFileSync(dir.path("old"), OLD);
  const server = fileServer(
    (request, ...rest) =>
      isIndex(request) ? scene.index(request) : quirk(request, ...rest),
    SIZE,
  );
  const scene = {
    dir,
    server,
    url: `${server.url}/f`,
    index: () => new Response(INDEX),
    start: (options) =>
      download(scene.url, dir.path("f"), {
        reuse: [dir.path("old")],
        ...options,
      }),
    /** Downloads, and checks that the result is the server's file. */
    async get(options) {
      const result = await scene.start(options);
      assertBytes(await Deno.readFile(dir.path("f")), server.content);
      assertEquals(dir.list(), ["f", "old"]);
      return result;
    },
    /** Stops a download once most of the file is reused. */
    async interrupt(options) {
      const stop = new AbortController();
      const onProgress = ({ reused }) =>
        reused > SIZE * 0.6 && stop.abort(new URIError());
      await assertRejects(
        () => scene.start({ ...options, onProgress, signal: stop.signal }),
        URIError,
      );
    },
    [Symbol.dispose]() {
      server[Symbol.dispose]();
      dir[Symbol.dispose]();
    },
  };
  return scene;
}

function assertDelta({ length, written, reused, notReused }) {
  assertEquals([length, written + reused, notReused], [SIZE, SIZE, undefined]);
  assert(written < 10_000, `${written} bytes were fetched`);
}

const SERVERS = {
  "is honest": undefined,
  "has no validator": (_, honest) => honest({}, {}),
  "has a weak ETag": (_, honest) => honest({}, { etag: 'W/"1"' }),
  "has another ETag each time": (_, honest, { log }) =>
    honest({}, { etag: `"${log.length}"` }),
  "gives one range at a time": (request, honest) =>
    honest(askedOf(request).length > 1 ? { range: null } : {}),
};
for (const [name, quirk] of Object.entries(SERVERS)) {
  test(`reuse fetches only the gaps from a server that ${name}`, async () => {
    using scene = setUp(quirk);
    let progress;
    const result = await scene.get({
      onProgress: (latest) => progress = latest,
    });
    assertDelta(result);
    assertEquals([progress.bytes, progress.reused], [SIZE, result.reused]);
    const asked = scene.server.log.slice(1).map(({ asked }) => asked);
    assert(asked.flat().every(([first, last]) => last - first < 4096));
    if (!quirk) assertEquals(asked.length, 2);
  });
}

test("reuse takes the target itself, and skips a missing file", async () => {
  using scene = setUp();
  const path = scene.dir.path("f");
  const reuse = [scene.dir.path("absent"), scene.dir.root, path];
  assertMatch((await scene.get({ reuse })).notReused, /None of the files/);
  await Deno.writeFile(path, OLD);
  await assertRejects(() => scene.start({ reuse }), DownloadError, "exists");
  const onProgress = () => assertBytes(Deno.readFileSync(path), OLD);
  assertDelta(await scene.get({ reuse, overwrite: true, onProgress }));
  assertEquals(
    await scene.get({ reuse, overwrite: true, checksum: sha256(NEW) }),
    {
      length: SIZE,
      written: 1,
      reused: SIZE - 1,
    },
  );
});

const WHOLE = {
  "a missing index": [
    /404/,
    (scene) => scene.index = () => new Response(null, { status: 404 }),
  ],
  "the file in place of its index": [
    /not a zsync/,
    (scene) => scene.index = () => new Response(NEW),
  ],
  "an index for gzip": [
    /gzip/,
    (scene) => scene.index = () => new Response(edited("URL:", "Z-URL:")),
  ],
  "an index without a hash": [
    /hash/,
    (scene) =>
      scene.index = () => new Response(edited(/^(SHA-1|File-Hash):.*\n/gm, "")),
  ],
  "an index of another length": [
    /stale/,
    ({ server }) => server.swap(SIZE + 1),
  ],
  "an index of the same length": [/stale/, ({ server }) => server.swap()],
  "an index of the local file itself": [/stale/, ({ server, dir }) => {
    Deno.writeFileSync(dir.path("old"), NEW);
    server.content = changedAt(SIZE - 1);
  }],
  "an index that is older than the file": [/newer/, (scene) => {
    scene.index = () => new Response(INDEX, { headers: dated(1000) });
    scene.server.content = changedAt(5000);
  }, async (_, honest) => withHeaders(await honest(), dated(1001))],
  "a false match": [/wrong hash/, async (scene) => {
    Deno.writeFileSync(scene.dir.path("old"), changedAt(5000));
    const records = await indexOf(changedAt(5000));
    const start = new TextDecoder("latin1").decode(INDEX).indexOf("\n\n");
    scene.index = () =>
      new Response(new Blob([INDEX.slice(0, start), records.slice(start)]));
  }],
  "nothing in common": [
    /No block/,
    ({ dir }) => Deno.writeFileSync(dir.path("old"), randomBytes(5000, 9)),
  ],
  "a server without ranges": [
    /only the whole/,
    () => {},
    (_, honest) => honest({ range: null }),
  ],
  "a server that refuses any range": [
    /only the whole/,
    () => {},
    ({ headers }, honest) =>
      headers.has("range") ? new Response(null, { status: 403 }) : honest(),
  ],
  "a server that sends a bare slice as 200": [
    /only the whole/,
    () => {},
    async (_, honest) =>
      new Response((await honest()).body, { headers: { etag: '"1"' } }),
  ],
  "a server that sends a slice as 200, with its length": [
    /only the whole/,
    () => {},
    async (_, honest) =>
      new Response(await (await honest()).bytes(), {
        headers: { etag: '"1"' },
      }),
  ],
  "a file that changes meanwhile": [
    /changed/,
    () => {},
    (_, honest, server) => {
      if (server.log.length === 2) server.swap(SIZE + 1);
      return honest();
    },
  ],
  "a file that changes meanwhile, but not its length": [
    /changed|stale/,
    () => {},
    (_, honest, server) => {
      if (server.log.length === 2) server.swap();
      return honest();
    },
  ],
  "an empty file": [/stale/, ({ server }) => server.swap(0)],
};
for (const [name, [reason, prepare, quirk]] of Object.entries(WHOLE)) {
  test(`reuse fetches the file whole and says why, with ${name}`, async () => {
    using scene = setUp(quirk);
    await prepare(scene);
    const { reused, notReused } = await scene.get();
    assertEquals(reused, 0);
    assertMatch(notReused, reason);
  });
}

test("a checksum vouches for an index that is older than the file", async () => {
  using scene = setUp(async (_, honest) =>
    withHeaders(await honest(), dated(1001))
  );
  scene.index = () => new Response(INDEX, { headers: dated(1000) });
  const wrong = { checksum: sha256(OLD) };
  await assertRejects(() => scene.start(wrong), DownloadError, "checksum");
  assertDelta(await scene.get({ checksum: sha256(NEW) }));
});

test("an interrupted delta resumes, also under a new query or without reuse", async () => {
  for (
    const [query, options] of [["", {}], ["?new", {}], ["", {
      reuse: undefined,
    }]]
  ) {
    using scene = setUp();
    await scene.interrupt();
    const resume = await Deno.readTextFile(
      scene.dir.path("f.piecewise-resume"),
    );
    assertEquals(JSON.parse(resume).version, 2);
    await Deno.writeFile(scene.dir.path("old"), new Uint8Array());
    scene.url += query;
    const { written, notReused } = await scene.get(options);
    assert(written < SIZE / 2 && !notReused, `${written} ${notReused}`);
  }
});

test("an interrupted delta is not mixed with another version", async () => {
  const next = changedAt(5000);
  const nextIndex = await indexOf(next);
  for (const wasStale of [false, true]) {
    using scene = setUp();
    if (wasStale) scene.server.content = next;
    await scene.interrupt();
    if (!wasStale) Object.assign(scene.server, { content: next, version: 2 });
    scene.index = () => new Response(nextIndex);
    assert((await scene.get()).reused > SIZE * 0.9);
  }
  using scene = setUp();
  scene.server.swap();
  await scene.interrupt();
  await scene.get({ reuse: undefined });
});

test("the hash of an interrupted delta does not outlive its version", async () => {
  const next = changedAt(5000);
  const nextIndex = await indexOf(next);
  const [before, after] = [sha256(NEW), sha256(next)];
  for (
    const [first, second] of [[before], [before, after], [undefined, after]]
  ) {
    using scene = setUp(SERVERS["has no validator"]);
    await scene.interrupt({ checksum: first });
    scene.server.content = next;
    scene.index = () => new Response(nextIndex);
    assert((await scene.get({ checksum: second })).reused > SIZE * 0.9);
  }
});

test("a mirror stands in for a delta's URL", async () => {
  using scene = setUp(() => new Response(null, { status: 404 }));
  using mirror = fileServer(undefined, SIZE);
  assertDelta(await scene.get({ mirrors: [mirror.url] }));
});

test("an index names neither the file nor the target, and gets secrets only on the file's origin", async () => {
  const seen = [];
  const answer = ({ url, headers }) => {
    const { pathname, search } = new URL(url);
    seen.push([
      pathname + search,
      headers.has("authorization"),
      headers.has("x-key"),
    ]);
    return new Response(
      edited(
        /Filename:.*\n([^]*?)URL:.*/,
        `Filename: other\n$1URL: ${elsewhere.url}/f`,
      ),
    );
  };
  using elsewhere = serve(answer);
  using scene = setUp();
  scene.index = answer;
  scene.url = `${scene.url.replace("//", "//user:word@")}?key=1`;
  const options = { headers: { "x-key": "1" }, overwrite: true };
  assertDelta(await scene.get(options));
  assertDelta(await scene.get({ ...options, index: `${elsewhere.url}/i` }));
  assertEquals(seen, [["/f.zsync?key=1", true, true], ["/i", false, false]]);
});

test("options that do not fit reuse are refused", async () => {
  using scene = setUp();
  for (
    const options of [
      { reuse: "old" },
      { reuse: [1] },
      { ranges: [[0, 1]] },
      { index: "f.zsync" },
      { reuse: undefined, index: scene.url },
    ]
  ) await assertRejects(() => scene.start(options), TypeError, "Option");
  assertEquals(scene.server.log, []);
});
