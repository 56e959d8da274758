// Situations from public bug reports against downloaders, over real sockets.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { download, DownloadError } from "../../mod.ts";
import { assertBytes, compress, randomBytes } from "../support/bytes.js";
import { skipBackOff } from "../support/download_faults.js";
import {
  BROKEN_RANGES,
  errorAs200,
  refusal,
  sha256,
  signInPage,
} from "../support/download_faults_server.js";
import { testWith } from "../support/harness.js";
import { freePort } from "../support/net.js";
import { tempDir } from "../support/process.js";
import {
  askedOf,
  bodyThat,
  fileServer,
  shortened,
  throttled,
  withHeaders,
} from "../support/ranges.js";

const test = testWith("read", "write", "net");
const SIZE = 1_000_000;
const SAVED = 100_000;
const LONG_AGO = new Date(1e12).toUTCString();
const checksumOf = (bytes) => `sha256:${sha256(bytes)}`;
const never = () => new Promise(() => {});
const paced = (rate) => async (_, honest) => throttled(await honest(), rate);

/** Tries the named cases together, each in a folder of its own. */
function testEach(name, cases, check) {
  test(name, async () => {
    const failures = [];
    await Promise.all(
      Object.entries(cases).map(async ([label, value]) => {
        using dir = tempDir();
        await check(value, dir).catch((cause) =>
          failures.push(new Error(`${label}: ${cause.message}`, { cause }))
        );
      }),
    );
    if (failures.length > 0) throw new AggregateError(failures);
  });
}

/** Downloads, and checks that the folder holds only the server's file. */
async function assertGets(server, dir, options = {}) {
  const { path = "", name = "f", expected = server.content, ...rest } = options;
  const result = await download(server.url + path, dir.path(name), rest);
  assertBytes(await Deno.readFile(dir.path(name)), expected);
  assertEquals(dir.list(), [name]);
  return result;
}

async function assertFails(code, server, dir, options = {}) {
  const { path = "", name = "f", ...rest } = options;
  const error = await assertRejects(
    () => download(server.url + path, dir.path(name), { retries: 0, ...rest }),
    DownloadError,
  );
  assertEquals(error.code, code, error.message);
  assert(!dir.list().includes(name));
  return error;
}

/** A server whose `quirk` may be replaced between runs. */
function changingServer(quirk = (_, honest) => honest()) {
  const server = fileServer((...args) => server.quirk(...args));
  return Object.assign(server, { quirk });
}

/** Leaves the first `SAVED` bytes of a `changingServer`'s file. */
async function savePart(server, dir, options) {
  const { quirk } = server;
  const stop = new AbortController();
  server.quirk = async (...args) =>
    shortened(await quirk(...args), SAVED / SIZE, "stall");
  const { path = "", name = "f", ...rest } = options ?? {};
  await assertRejects(() =>
    download(server.url + path, dir.path(name), {
      ...rest,
      connections: 1,
      signal: stop.signal,
      onProgress: ({ bytes }) => bytes === SAVED && stop.abort(new URIError()),
    }), URIError);
  server.quirk = quirk;
}

async function assertResumes(server, dir, options) {
  server.quirk = (_, honest) => honest();
  assertEquals((await assertGets(server, dir, options)).written, SIZE - SAVED);
}

const PAGES = {
  "with a length": signInPage,
  "of unknown length": () =>
    throttled(withHeaders(signInPage(), { "content-length": null }), 1e6),
  "as XHTML": () => signInPage("application/xhtml+xml"),
};

testEach(
  "a page on resume is an error, and what was saved stays",
  PAGES,
  async (page, dir) => {
    using server = changingServer();
    await savePart(server, dir);
    server.quirk = () => page();
    const { message } = await assertFails("not_the_file", server, dir);
    assertMatch(message, /html/i);
    await assertResumes(server, dir);
  },
);

testEach(
  "a page midway is an error, and what was saved stays",
  PAGES,
  async (page, dir) => {
    using server = changingServer(async (_, honest, { log }) =>
      log.length > 1 ? page() : shortened(await honest(), SAVED / SIZE)
    );
    let saved = 0;
    await assertFails("not_the_file", server, dir, {
      retries: 1,
      onProgress: ({ bytes }) => saved = Math.max(saved, bytes),
    });
    server.quirk = (_, honest) => honest();
    assert(saved > 0);
    assertEquals((await assertGets(server, dir)).written, SIZE - saved);
  },
);

testEach("an error sent as 200 is not the file, and what was saved stays", {
  "a weak ETag": () => errorAs200(),
  "a strong ETag": () => errorAs200('"spent"'),
  "the file's own ETag": () => errorAs200('"1"', "application/octet-stream"),
  "the file's own type": () => errorAs200('W/"a"', "application/octet-stream"),
  "a date": () => withHeaders(errorAs200(), { "last-modified": LONG_AGO }),
  "no length": () =>
    throttled(withHeaders(errorAs200(), { "content-length": null }), 1e6),
}, async (answer, dir) => {
  using server = changingServer();
  await savePart(server, dir);
  server.quirk = () => answer();
  await assertFails("not_the_file", server, dir);
  await assertResumes(server, dir);
});

testEach(
  "a server that is right only for a plain GET gives the file",
  BROKEN_RANGES,
  async (spoil, dir) => {
    using server = changingServer();
    await savePart(server, dir);
    server.quirk = async (_, honest) => {
      const response = await honest({ "if-range": null });
      return response.status === 206 ? spoil(response) : response;
    };
    const options = { retries: 0, overwrite: true };
    assertEquals(
      (await assertGets(server, dir, options)).written,
      SIZE - SAVED,
    );
    await assertGets(server, dir, options);
    const expected = server.content.slice();
    expected.set(server.swap().subarray(10, 110), 10);
    await assertGets(server, dir, {
      retries: 0,
      ranges: [[10, 109]],
      expected,
    });
  },
);

const PLAIN = randomBytes(50_000);
const PACKED = await compress(PLAIN);

testEach("gzip is kept where name, type, checksum or decode say so", {
  "a .tar.gz": { path: "/a.tar.gz", expected: PACKED },
  "a .tgz with a query": { path: "/a.TGZ?b=c", expected: PACKED },
  "a target named .gz": { name: "a.gz", expected: PACKED },
  "x-gzip on a .gz": { path: "/a.gz", coding: "x-gzip", expected: PACKED },
  "application/gzip": { type: "application/gzip", expected: PACKED },
  "application/x-gzip": { type: "application/x-gzip", expected: PACKED },
  "the stored bytes' checksum": {
    checksum: checksumOf(PACKED),
    expected: PACKED,
  },
  "the decoded bytes' checksum": {
    checksum: checksumOf(PLAIN),
    expected: PLAIN,
  },
  "a .gz with the decoded bytes' checksum": {
    path: "/a.gz",
    checksum: checksumOf(PLAIN),
    expected: PLAIN,
  },
  "no hint": { expected: PLAIN },
  "x-gzip and no hint": { coding: "x-gzip", expected: PLAIN },
  "decode: false": { decode: false, expected: PACKED },
  "decode: true": { path: "/a.tar.gz", decode: true, expected: PLAIN },
}, async ({ coding = "gzip", type = "text/plain", ...options }, dir) => {
  using server = fileServer(async (_, honest) =>
    withHeaders(await honest(), {
      "content-encoding": coding,
      "content-type": type,
    })
  );
  server.content = PACKED;
  await assertGets(server, dir, options);
});

testEach("a Content-Encoding that is no coding is ignored", {
  charset: "UTF-8",
  none: "none",
  binary: "binary",
  several: "identity, 8bit",
}, async (coding, dir) => {
  using server = fileServer(async (_, honest) =>
    withHeaders(await honest(), { "content-encoding": coding })
  );
  await assertGets(server, dir);
});

testEach("a run that fails drops nothing of an earlier one", {
  "404": ["status", () => refusal(404)],
  "503": ["status", () => refusal(503)],
  "silence": ["stalled", never, { stallTimeoutMs: 50 }],
  "another file that is too large": [
    "too_large",
    (_, honest) => honest({}, { etag: '"b"' }),
    { maxBytes: 9 },
  ],
  "another file that breaks off": [
    "incomplete",
    () =>
      shortened(
        new Response(PLAIN, { headers: { "content-length": PLAIN.length } }),
        0.5,
      ),
  ],
  "another file that fails its checksum": [
    "checksum",
    () => new Response(PLAIN, { headers: { etag: '"b"' } }),
    { checksum: checksumOf(PACKED) },
  ],
}, async ([code, quirk, options], dir) => {
  using server = changingServer();
  await savePart(server, dir);
  server.quirk = quirk;
  await assertFails(code, server, dir, { path: "/mistyped", ...options });
  await assertResumes(server, dir);
});

testEach(
  "under a fresh signature, only the same file is resumed",
  {
    "all agrees": { resumes: true },
    "a checksum vouches": {
      resumes: true,
      etag: '"b"',
      path: "/b?sig=2",
      isChecked: true,
    },
    "a server without ranges": { resumes: true, changes: { range: null } },
    "another path": { path: "/b?sig=2" },
    "another ETag": { etag: '"b"' },
    "other bytes": { content: randomBytes(SIZE, 2) },
    "another length": { content: randomBytes(SIZE + 1) },
  },
  async (
    {
      resumes,
      etag = '"1"',
      path = "/a?sig=2",
      isChecked,
      content,
      changes = {},
    },
    dir,
  ) => {
    using server = changingServer();
    const checksum = isChecked && checksumOf(server.content);
    await savePart(server, dir, { path: "/a?sig=1", checksum });
    server.content = content ?? server.content;
    server.quirk = (_, honest) => honest(changes, { etag });
    const { written } = await assertGets(server, dir, { path, checksum });
    assertEquals(written, server.content.length - (resumes ? SAVED : 0));
  },
);

testEach("a link that is spent or expires lets its open response finish", {
  "once, then 403": [1, () => refusal(403)],
  "once, then 410": [1, () => refusal(410)],
  "once, then a page": [1, () => signInPage()],
  "twice, then 400": [2, () => refusal(400)],
  "three times, then 403": [3, () => refusal(403)],
}, async ([uses, spent], dir) => {
  using server = fileServer(
    async (_, honest, { log }) =>
      log.length > uses ? spent() : throttled(await honest(), 5e6),
    2 * SIZE,
  );
  await assertGets(server, dir, { retries: 0 });
});

testEach(
  "nodes with an ETag each give one response, or several under a checksum",
  {
    "no checksum": [false, {}],
    "no checksum, If-Range ignored": [false, { "if-range": null }],
    "a checksum": [true, {}],
  },
  async ([isChecked, changes], dir) => {
    using server = fileServer(async (_, honest, { log }) => {
      const isFirst = log.length === 1;
      const response = await honest(changes, { etag: `"node-${log.length}"` });
      return isChecked && isFirst
        ? shortened(response, 0.3)
        : throttled(response, 5e6);
    });
    const checksum = isChecked ? checksumOf(server.content) : undefined;
    assertEquals((await assertGets(server, dir, { checksum })).written, SIZE);
  },
);

testEach("a settled date resumes on a line that always drops", {
  "beside a weak ETag": 'W/"1"',
  "alone": null,
}, async (etag, dir) => {
  using server = fileServer(async (_, honest) => {
    const response = await honest({}, {
      etag: 'W/"1"',
      "last-modified": LONG_AGO,
    });
    const share = 400_000 / response.headers.get("content-length");
    return shortened(withHeaders(response, { etag }), share);
  });
  assertEquals((await assertGets(server, dir, { retries: 1 })).written, SIZE);
  assert(server.log.every(({ headers }) => !etag || !headers.has("if-range")));
});

testEach("a server that allows one connection is not pestered", {
  403: 403,
  429: 429,
  503: 503,
}, async (status, dir) => {
  using server = fileServer(async (_, honest, { log }) =>
    log.length > 1 ? refusal(status) : throttled(await honest(), 3e6)
  );
  await assertGets(server, dir);
  assert(server.log.length <= 8, `${server.log.length} requests`);
});

testEach("a server that allows only small ranges is asked for those", {
  "cuts them short": undefined,
  "403": 403,
  "416": 416,
}, async (status, dir) => {
  const MOST = 300_000;
  using server = fileServer((request, honest) => {
    const [[first, last] = [0, Infinity]] = askedOf(request);
    if (last - first < MOST) return honest();
    return status
      ? refusal(status)
      : honest({ range: `bytes=${first}-${first + MOST - 1}` });
  });
  await assertGets(server, dir);
  assert(server.log.length <= 60, `${server.log.length} requests`);
});

testEach("a file of unknown length is read on past what is saved", {
  "ranges are promised": { "accept-ranges": "bytes" },
  "they are not": {},
}, async (headers, dir) => {
  using server = fileServer((_, __, { log, content }) =>
    new Response(
      log.length === 1
        ? bodyThat("stall", content.subarray(0, SIZE / 2))
        : bodyThat("close", content),
      { headers: { etag: '"1"', ...headers } },
    )
  );
  await assertGets(server, dir, {
    stallTimeoutMs: 300,
    signal: AbortSignal.timeout(20_000),
  });
});

// Left to itself, the slow connection would take minutes.
testEach("the range of a connection that trickles is taken over", {
  "the first": 1,
  "the second": 2,
}, async (slow, dir) => {
  using server = fileServer(async (_, honest, { log }) =>
    log.length === slow
      ? shortened(await honest(), 0.01, "stall")
      : throttled(await honest(), 5e6)
  );
  await assertGets(server, dir, {
    stallTimeoutMs: Infinity,
    signal: AbortSignal.timeout(20_000),
  });
});

testEach("an outage is sat out for retryForMs, unless retries is given", {
  "it ends in time": { outage: 2, options: {} },
  "it lasts": {
    code: "status",
    options: { retryForMs: 300, retries: undefined },
  },
  "retries holds": {
    code: "status",
    options: { retryForMs: 60_000, retries: 1 },
  },
}, async ({ outage = Infinity, code, options }, dir) => {
  using server = changingServer(async (_, honest, { log }) => {
    if (log.length === 1) return shortened(await honest(), 0.5);
    return log.length <= 1 + outage ? refusal(503) : honest();
  });
  const all = {
    connections: 1,
    signal: AbortSignal.timeout(20_000),
    ...options,
  };
  await (code
    ? assertFails(code, server, dir, all)
    : assertGets(server, dir, all));
});

test("an outage may outlast five retries, once the server has answered", async () => {
  using dir = tempDir();
  using server = fileServer(async (_, honest, { log }) => {
    if (log.length === 1) return shortened(await honest(), 0.5);
    return log.length < 20 ? refusal(503) : honest();
  });
  using _ = skipBackOff();
  await assertGets(server, dir, { connections: 1 });
});

testEach("a name of any legal length works, and resumes", {
  "245 bytes": "n".repeat(245),
  "255 bytes": "n".repeat(255),
  "255 bytes in 85 characters": "€".repeat(85),
}, async (name, dir) => {
  using server = changingServer();
  await savePart(server, dir, { name });
  await assertResumes(server, dir, { name });
});

test("the error for a missing folder names the folder", async () => {
  using dir = tempDir();
  using server = fileServer();
  const { message } = await assertRejects(() =>
    download(server.url, dir.path("gone/f"))
  );
  assert(
    message.includes(dir.path("gone")) && !message.includes(".piecewise-"),
    message,
  );
});

testEach("a Repr-Digest is checked in any spelling", {
  "padded": (hash) => `sha-256=:${hash}:`,
  "unpadded": (hash) => `sha-256=:${hash.replace("=", "")}:`,
  "after another": (hash) => `md5=:AA:,sha-256=:${hash.replace("=", "")}:`,
}, async (spell, dir) => {
  let claimed = PLAIN;
  using server = fileServer(
    async (_, honest) =>
      withHeaders(await honest(), {
        "repr-digest": spell(sha256(claimed, "base64")),
      }),
    1000,
  );
  await assertFails("checksum", server, dir);
  claimed = server.content;
  await assertGets(server, dir);
});

const FILE = randomBytes(SIZE);
const oneByteOff = FILE.map((byte, at) =>
  at % 100_000 === 77_777 ? ~byte : byte
);
const BAD_MIRRORS = {
  "dead": {
    get url() {
      return `http://127.0.0.1:${freePort()}`;
    },
  },
  "404": { quirk: () => refusal(404) },
  "a page": { quirk: () => signInPage() },
  "hanging": { quirk: never },
  "slow": {
    quirk: async (_, honest) => shortened(await honest(), 0.1, "stall"),
  },
  "another file": { content: randomBytes(SIZE, 2) },
  "another length": { content: randomBytes(SIZE + 1) },
  "single bytes differ": { content: oneByteOff, version: 2 },
};

for (const checksum of [undefined, checksumOf(FILE)]) {
  const name = `a bad mirror does no harm, ${
    checksum ? "with" : "without"
  } a checksum`;
  const cases = {
    ...BAD_MIRRORS,
    ...checksum &&
      { "single bytes differ under one ETag": { content: oneByteOff } },
  };
  testEach(name, cases, async ({ quirk, ...traits }, dir) => {
    using server = fileServer(paced(3e6));
    using mirror = Object.assign(fileServer(quirk), traits);
    await assertGets(server, dir, {
      checksum,
      mirrors: [mirror.url],
      signal: AbortSignal.timeout(20_000),
    });
  });
}

testEach("a good mirror finishes what the first server cannot", {
  "it stalls": {
    quirk: async (_, honest, { log }) =>
      log.length > 1 ? never() : shortened(await honest(), 0.1, "stall"),
  },
  "it dies before its first byte": {
    quirk: async (_, honest, { log }) =>
      log.length > 1 ? refusal(404) : shortened(await honest(), 0, "close"),
  },
  "it is gone": { quirk: () => refusal(404) },
  "it dies, and a checksum vouches": {
    quirk: async (_, honest, { log }) =>
      log.length > 1
        ? refusal(500)
        : shortened(await honest({}, { etag: '"b"' }), 0.1),
    checksum: checksumOf(FILE),
  },
}, async ({ quirk, checksum }, dir) => {
  using server = fileServer(quirk);
  using mirror = fileServer();
  await assertGets(server, dir, {
    checksum,
    mirrors: [mirror.url],
    signal: AbortSignal.timeout(20_000),
  });
});

testEach("what a mirror began is resumed only if the URL has the same bytes", {
  "it has": [FILE, SIZE - SAVED],
  "it has another file under the same ETag": [randomBytes(SIZE, 2), SIZE],
}, async ([content, written], dir) => {
  using server = changingServer(() => refusal(404));
  using mirror = changingServer();
  await savePart(Object.assign(mirror, { url: server.url }), dir, {
    mirrors: [`http://127.0.0.1:${mirror.port}`],
  });
  Object.assign(server, { content, quirk: (_, honest) => honest() });
  assertEquals((await assertGets(server, dir)).written, written);
});

// A loaded machine can only be slower. The benchmark shows how close it comes.
testEach("maxBytesPerSecond bounds all connections together", {
  one: 1,
  four: 4,
}, async (connections, dir) => {
  using server = fileServer();
  const start = performance.now();
  await assertGets(server, dir, { connections, maxBytesPerSecond: 2 * SIZE });
  assert(performance.now() - start > 400);
});

testEach("a bad option is named", {
  "a mirror that is no URL": { mirrors: ["ftp://127.0.0.1/"] },
  "mirrors that are no list": { mirrors: "http://127.0.0.1/" },
  "a rate of 0": { maxBytesPerSecond: 0 },
  "a negative time": { retryForMs: -1 },
}, async (options, dir) => {
  using server = fileServer();
  await assertRejects(
    () => download(server.url, dir.path("f"), options),
    Error,
    Object.keys(options)[0],
  );
  assertEquals(dir.list(), []);
});
