import { assert, assertEquals, assertRejects } from "@std/assert";
import { createHash } from "node:crypto";
import { download, DownloadError } from "../../mod.ts";
import { assertBytes, compress, randomBytes } from "../support/bytes.js";
import { eventually, testWith } from "../support/harness.js";
import { fromLatin1, latin1 } from "../support/multipart.js";
import { freePort, serve } from "../support/net.js";
import { inProject, tempDir } from "../support/process.js";
import {
  askedOf,
  bodyThat,
  BYTERANGES,
  byteranges,
  fileServer,
  patched,
  scattered,
  shortened,
  throttled,
  withHeaders,
} from "../support/ranges.js";

const test = testWith("read", "write", "net");
const hash = (bytes, encoding = "hex") =>
  createHash("sha256").update(bytes).digest(encoding);
const status = (code, headers) =>
  new Response("error page", { status: code, headers });
const untagged = async (_, honest) =>
  withHeaders(await honest(), { etag: null });
const rangesAsked = ({ log }) => log.flatMap(({ asked }) => asked);

/** Downloads, and checks that the folder holds exactly the server's file. */
async function assertDownloads(server, dir, options, url = server.url) {
  const result = await download(url, dir.path("f"), options);
  assertBytes(await Deno.readFile(dir.path("f")), server.content);
  assertEquals(dir.list(), ["f"]);
  return result;
}

async function assertFails(code, promise) {
  const error = await assertRejects(() => promise, DownloadError);
  assertEquals(error.code, code, error.message);
  return error;
}

/** Starts a download and aborts it once `bytes` are saved. */
async function interrupt(server, dir, options, bytes = 300_000) {
  const stop = new AbortController();
  const onProgress = (progress) =>
    progress.bytes >= bytes && stop.abort(new URIError());
  const all = { connections: 1, ...options, signal: stop.signal, onProgress };
  await assertRejects(() => download(server.url, dir.path("f"), all), URIError);
}

const SERVERS = {
  "has no ranges": (_, honest) => honest({ range: null }),
  "has no ranges and no length": (_, __, { content }) =>
    new Response(bodyThat("close", content)),
  "stops giving ranges": (_, honest, { log }) =>
    honest(log.length > 1 ? { range: null } : {}),
  "has no validator": untagged,
  "has a weak ETag": (_, honest) => honest({}, { etag: 'W/"1"' }),
  "sends slices as 200": async (_, honest) => {
    const { body, headers } = await honest();
    return new Response(body, { headers });
  },
  "starts early and ends early": (request, honest) => {
    const [[first]] = askedOf(request);
    return honest({ range: `bytes=${first - first % 4096}-${first + 99_999}` });
  },
  "sends everything as 206": (_, honest) => honest({ range: "bytes=0-" }),
  "hides the total": async (_, honest) => {
    const response = await honest();
    const range = response.headers.get("content-range");
    return withHeaders(response, {
      "content-range": range?.replace(/\d+$/, "*") ?? null,
    });
  },
  "always compresses": async (_, __, { content }) =>
    new Response(await compress(content), {
      headers: { "content-encoding": "gzip", etag: '"1"' },
    }),
  "breaks off": async (_, honest, { log }) =>
    log.length < 9 ? shortened(await honest(), 0.5) : honest(),
  "stalls": async (_, honest, { log }) =>
    log.length === 1
      ? new Promise(() => {})
      : log.length === 3
      ? shortened(await honest(), 0.5, "stall")
      : honest(),
  "is busy at times": (_, honest, { log }) =>
    [, status(503), , status(429)][log.length] ?? honest(),
  "swaps the file": async (_, honest, server) => {
    if (server.log.length === 2) server.swap();
    return server.log.length === 1 ? shortened(await honest(), 0.1) : honest();
  },
  "swaps the file and ignores If-Range": async (_, honest, server) => {
    if (server.log.length === 2) server.swap(700_000);
    const isFirst = server.log.length === 1;
    const response = await honest({ "if-range": null });
    // The first response never ends, so the download cannot finish before the swap.
    return isFirst ? shortened(response, 0.1, "stall") : response;
  },
  "swaps an untagged file": async (_, honest, server) => {
    if (server.log.length !== 2) return untagged(_, honest);
    server.swap();
    return shortened(await untagged(_, honest), 0.5);
  },
};

for (const [name, quirk] of Object.entries(SERVERS)) {
  test(`download copes with a server that ${name}`, async () => {
    using dir = tempDir();
    using server = fileServer(quirk);
    await assertDownloads(server, dir, { stallTimeoutMs: 400 });
  });
}

test("download uses its connections at once, and writes each byte once", async () => {
  using dir = tempDir();
  using server = fileServer(async (_, honest, { log }) => {
    if (log.length > 1) await eventually(() => log.length >= 4);
    return throttled(await honest(), 1e6);
  });
  let last;
  const result = await assertDownloads(server, dir, {
    onProgress: (event) => last = event,
  });
  assertEquals(result, { length: 1e6, written: 1e6 });
  assertEquals({ ...last }, {
    bytes: 1e6,
    totalBytes: 1e6,
    length: 1e6,
    ranges: [[0, 999_999]],
  });
  assertEquals(server.log[0].headers.get("range"), "bytes=0-");
  assertEquals(server.log[3].headers.get("if-range"), '"1"');
});

test("download gets empty and tiny files", async () => {
  for (const size of [0, 1, 32_768, 32_769]) {
    using dir = tempDir();
    using server = fileServer(undefined, size);
    assertEquals((await assertDownloads(server, dir)).length, size);
  }
});

test("If-Range takes a date only if it is old and there is no ETag", async () => {
  for (const [age, usable] of [[5000, true], [-5000, false]]) {
    using dir = tempDir();
    const date = new Date(Date.now() - age).toUTCString();
    using server = fileServer(async (_, honest) =>
      throttled(
        withHeaders(await honest({}, { "last-modified": date }), {
          etag: null,
        }),
        5e6,
      )
    );
    await assertDownloads(server, dir);
    assertEquals(
      server.log.at(-1).headers.get("if-range"),
      usable ? date : null,
    );
    assertEquals(server.log.length > 1, usable);
  }
});

test("download waits for Retry-After", async () => {
  using dir = tempDir();
  const times = [];
  using server = fileServer((_, honest) =>
    times.push(Date.now()) === 1
      ? status(503, { "retry-after": "1" })
      : honest()
  );
  await assertDownloads(server, dir);
  assert(times[1] - times[0] >= 1000);
});

test("failures have a code, and leave no target", async () => {
  const digest = {
    "repr-digest": `md5=:AA==:, sha-256=:${hash("other", "base64")}:`,
  };
  for (
    const [code, quirk, options] of [
      ["status", () => status(404)],
      ["status", () => status(500)],
      ["status", () => status(429, { "retry-after": "3600" }), { retries: 9 }],
      ["stalled", () => new Promise(() => {}), { stallTimeoutMs: 50 }],
      [
        "incomplete",
        async (_, honest) => shortened(await untagged(_, honest), 0.5),
      ],
      ["invalid_range", () => status(206, { "content-range": "bytes 9-0/5" })],
      ["encoded", () => status(200, { "content-encoding": "zstd" })],
      [
        "changed",
        (_, honest, server) =>
          server.swap(1e6 + server.log.length) &&
          honest({ range: "bytes=0-999", "if-range": null }),
      ],
      ["checksum", undefined, { checksum: `sha256:${hash("other")}` }],
      ["checksum", async (_, honest) => withHeaders(await honest(), digest)],
      ["too_large", undefined, { maxBytes: 999_999 }],
      ["too_large", SERVERS["has no ranges and no length"], { maxBytes: 1000 }],
    ]
  ) {
    using dir = tempDir();
    using server = fileServer(async (request, honest, server) => {
      const response = await (quirk ?? (() => honest()))(
        request,
        honest,
        server,
      );
      if (code === "changed") {
        response.headers.set("etag", `"${server.log.length}"`);
      }
      return response;
    });
    await assertFails(
      code,
      download(server.url, dir.path("f"), { retries: 1, ...options }),
    );
    // What came of a file that keeps changing may yet be resumed.
    assertEquals(
      dir.list().filter((name) => code !== "changed" || name === "f"),
      [],
      code,
    );
  }
  using dir = tempDir();
  const url = `http://user:secret@127.0.0.1:${freePort()}/?token=secret`;
  const { message } = await assertFails(
    "incomplete",
    download(url, dir.path("f"), { retries: 0 }),
  );
  assert(
    message.includes("Cannot reach") && !message.includes("secret"),
    message,
  );
  for (
    const options of [{ checksum: "sha256:12" }, { ranges: [[5, 1]] }, {
      connections: 0,
    }]
  ) {
    await assertRejects(
      () => download(url, dir.path("f"), options),
      Error,
      Object.keys(options)[0],
    );
  }
});

test("a target is replaced only with overwrite, and only when all is well", async () => {
  using dir = tempDir();
  using server = fileServer();
  await Deno.writeTextFile(dir.path("f"), "mine");
  await assertFails("exists", download(server.url, dir.path("f")));
  await assertFails(
    "exists",
    download(server.url, dir.root, { overwrite: true }),
  );
  await interrupt(server, dir, { overwrite: true });
  assertEquals(await Deno.readTextFile(dir.path("f")), "mine");
  const checksum = `SHA-256=${hash(server.content).toUpperCase()}`;
  await assertDownloads(server, dir, { overwrite: true, checksum });
});

test("a second download to the same path is refused", async () => {
  using dir = tempDir();
  using server = fileServer(async (_, honest) =>
    throttled(await honest(), 1e6)
  );
  const first = assertDownloads(server, dir);
  await eventually(() => server.log.length > 0);
  await assertFails("locked", download(server.url, dir.path("f")));
  await first;
});

test("a resume fetches only what is missing, and stores no credentials", async () => {
  using dir = tempDir();
  using server = fileServer(async (_, honest) =>
    throttled(await honest(), 2e7)
  );
  const options = { headers: { authorization: "Bearer secret" } };
  const url = server.url.replace("//", "//user:secret@") + "/?token=secret";
  await interrupt({ url }, dir, options);
  const stored = await Deno.readTextFile(dir.path("f.piecewise-resume"));
  assert(!stored.includes("secret"));
  const [[, last]] = JSON.parse(stored).parts[0].ranges;
  server.log.length = 0;
  const { written } = await assertDownloads(server, dir, options, url);
  assertEquals(written, 999_999 - last);
  assert(
    last >= 299_999 && rangesAsked(server).every(([first]) => first > last),
  );
});

test("anything doubtful means a clean restart", async () => {
  const edit = (change) => async (dir) => {
    const path = dir.path("f.piecewise-resume");
    await Deno.writeTextFile(path, change(await Deno.readTextFile(path)));
  };
  for (
    const damage of [
      edit((json) => json.slice(0, 40)),
      edit(() => "null"),
      edit((json) => json.replace(/\[\[0,\d+/, "[[0,900000")),
      edit((json) => json.replace('"version":2', '"version":3')),
      (dir) => Deno.remove(dir.path("f.piecewise-part")),
      (dir) => Deno.truncate(dir.path("f.piecewise-part"), 1000),
      (dir) =>
        Deno.writeFile(dir.path("f.piecewise-part"), new Uint8Array(2e6)),
      (_, server) => server.swap(),
      (_, server) => server.swap(1000),
      (_, server) => {
        server.content = randomBytes(1e6, 9);
        server.url += "/other-file-with-the-same-etag";
      },
    ]
  ) {
    using dir = tempDir();
    using server = fileServer(async (_, honest) =>
      throttled(await honest(), 2e7)
    );
    await interrupt(server, dir);
    await damage(dir, server);
    const { written } = await assertDownloads(server, dir, { retries: 0 });
    assertEquals(written, server.content.length);
  }
});

test("without a validator, only a checksum allows a resume", async () => {
  using dir = tempDir();
  using server = fileServer(async (_, honest) =>
    throttled(await untagged(_, honest), 2e7)
  );
  await interrupt(server, dir);
  assertEquals(dir.list(), []);
  const checksum = `sha256:${hash(server.content)}`;
  await interrupt(server, dir, { checksum });
  assert((await assertDownloads(server, dir, { checksum })).written <= 700_000);
});

for (const format of [1, 2]) {
  test(`a resume file of format ${format} is read, also after a wrong URL`, async () => {
    using dir = tempDir();
    using server = fileServer();
    const fixture = inProject(`tests/ranges/resume_v${format}.json`);
    await Deno.copyFile(fixture, dir.path("f.piecewise-resume"));
    await Deno.writeFile(
      dir.path("f.piecewise-part"),
      server.content.subarray(0, 32_768),
    );
    const missing = { fetch: () => Promise.resolve(status(404)) };
    await assertFails(
      "status",
      download("http://127.0.0.1/typo", dir.path("f"), missing),
    );
    const options = { fetch: (_, init) => fetch(server.url, init) };
    const { written } = await assertDownloads(
      server,
      dir,
      options,
      "http://127.0.0.1/file?v=1",
    );
    assertEquals(written, 1e6 - 32_768);
  });
}

test("an expired redirect is resolved again, and gets no credentials", async () => {
  using dir = tempDir();
  let signature = 0;
  using mirror = fileServer((request, honest, { log }) => {
    if (log.length === 3) signature++;
    return request.url.endsWith(`=${signature}`) ? honest() : status(403);
  });
  using origin = serve(({ headers }) =>
    headers.has("cookie")
      ? Response.redirect(`${mirror.url}/?signature=${signature}`)
      : status(401)
  );
  const headers = { authorization: "secret", cookie: "secret" };
  await assertDownloads(mirror, dir, { headers }, origin.url);
  assert(
    mirror.log.every(({ headers }) =>
      ![...headers.values()].includes("secret")
    ),
  );
});

const several = (request) => askedOf(request).length > 1;
const PATCH_SERVERS = {
  "writes a blank line before each Content-Range, as Jetty 9 does": [
    async (_, honest) => {
      const response = await honest();
      const body = fromLatin1(await response.bytes())
        .replace(/(?<=\r\n)Content-Range:/gi, "\r\n$&");
      const changed = new Response(latin1(body), response);
      return withHeaders(changed, { "content-length": null });
    },
    6,
  ],
  "is honest": [undefined, 4],
  "has no validator": [untagged, 4],
  "has no ranges": [(_, honest) => honest({ range: null }), 3],
  "gives ten ranges at most": [
    (request, honest) =>
      honest({
        range: request.headers.get("range").split(",").slice(0, 10).join(),
      }),
    31,
  ],
  "merges all ranges": [
    (request, honest) =>
      honest({
        range: `bytes=${askedOf(request)[0][0]}-${askedOf(request).at(-1)[1]}`,
      }),
    4,
  ],
  "reverses the parts": [(request, _, { content }) => {
    const parts = askedOf(request).reverse()
      .map((
        [first, last],
      ) => [`bytes ${first}-${last}/*`, content.subarray(first, last + 1)]);
    return new Response(byteranges(parts), {
      status: 206,
      headers: BYTERANGES,
    });
  }, 4],
  "garbles multipart": [
    async (request, honest) =>
      several(request)
        ? new Response("<html>".repeat(9999), await honest())
        : honest(),
    304,
  ],
  ...Object.fromEntries([200, 400, 416, 501].map((code) => [
    `answers ${code} to several ranges`,
    [
      (request, honest) =>
        !several(request)
          ? honest()
          : code === 200
          ? honest({ range: null })
          : status(code),
      302,
    ],
  ])),
};

for (const [name, [quirk, mostRequests]] of Object.entries(PATCH_SERVERS)) {
  test(`download patches 300 ranges from a server that ${name}`, async () => {
    using dir = tempDir();
    using server = fileServer(quirk);
    const [old, ranges] = [randomBytes(1_000_100, 5), scattered(300, 1e6)];
    await Deno.writeFile(dir.path("f"), old);
    const shuffled = [...ranges.toReversed(), [10, 20]];
    const { written } = await download(server.url, dir.path("f"), {
      ranges: shuffled,
    });
    assertBytes(
      await Deno.readFile(dir.path("f")),
      patched(old, server.content, ranges),
    );
    assertEquals([written, dir.list()], [15_000, ["f"]]);
    assert(server.log.length <= mostRequests, `${server.log.length} requests`);
    for (const { asked, headers } of server.log) {
      assert(/^bytes=[\d,-]{1,3890}$/.test(headers.get("range")));
      assert(
        asked.every(([first], index) =>
          index === 0 || first > asked[index - 1][1]
        ),
      );
    }
  });
}

test("a patch may be open-ended and resumed, but not start past the end", async () => {
  using dir = tempDir();
  using server = fileServer(async (_, honest) =>
    throttled(await honest(), 2e7)
  );
  const ranges = [[5, 9], [200_000, Infinity]];
  await interrupt(server, dir, { ranges });
  const { written } = await download(server.url, dir.path("f"), { ranges });
  assert(written <= 500_005);
  const expected = patched(new Uint8Array(1e6), server.content, ranges);
  for (const ranges of [[[1e6, 2e6]], [[0, 1], [1e6, 2e6]]]) {
    const error = await assertFails(
      "status",
      download(server.url, dir.path("f"), { ranges }),
    );
    assert(error.message.includes("past the end"));
  }
  assertBytes(await Deno.readFile(dir.path("f")), expected);
});
