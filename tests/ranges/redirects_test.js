import { assert, assertEquals, assertRejects } from "@std/assert";
import { download, DownloadError } from "../../mod.ts";
import { resolveSettings } from "../../src/ranges/download/options.ts";
import { Origin } from "../../src/ranges/download/origin.ts";
import { assertBytes } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { freePort, serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { fileServer } from "../support/ranges.js";

const test = testWith("read", "write", "net");
const status = (status) => new Response(null, { status });
const redirect = (location, ...cookies) =>
  new Response(null, {
    status: 302,
    headers: [["location", location], ...cookies.map((c) => ["set-cookie", c])],
  });
const pathOf = (request) => new URL(request.url).pathname;
const withLogin = (url, login) => url.replace("//", `//${login}@`);
const seenBy = ({ log }, name) => [
  ...new Set(log.map(({ headers }) => headers.get(name))),
];

async function assertSaves(server, url, options) {
  using dir = tempDir();
  await download(url, dir.path("f"), { retries: 0, ...options });
  assertBytes(await Deno.readFile(dir.path("f")), server.content);
}

async function failureOf(url, options) {
  using dir = tempDir();
  return await assertRejects(
    () => download(url, dir.path("f"), options),
    DownloadError,
  );
}

/** For orders of requests that a download cannot be made to keep. */
function originOf(url) {
  const origin = new Origin(new URL(url), resolveSettings(url, {}));
  return {
    async get(signal = new AbortController().signal) {
      const response = await origin.get({}, signal);
      await response.body?.cancel();
      return response;
    },
    [Symbol.dispose]: () => origin.close(),
  };
}

test("the cookies of a redirect are carried by their rules", async () => {
  const cookies = [
    "session=new; Path=/",
    "deep=1; Path=/files",
    "elsewhere=1; Path=/other",
    "gone=1; Max-Age=0",
    "foreign=1; Domain=example.com",
  ];
  using server = fileServer((request, honest) => {
    if (pathOf(request) === "/") return redirect("/files/a", ...cookies);
    const sent = request.headers.get("cookie");
    return sent === "own=1; deep=1; session=new" ? honest() : status(403);
  });
  const headers = { cookie: "own=1; session=old" };
  await assertSaves(server, server.url, { headers });

  using toItself = fileServer(({ headers }, honest) =>
    headers.has("cookie") ? honest() : redirect("/", "seen=1")
  );
  await assertSaves(toItself, toItself.url);
});

test("passwords and cookies stay in their origin, and return to it", async () => {
  const basic = `Basic ${btoa("zo\xc3\xab:p@ss%")}`;
  using other = fileServer(() => redirect(`${home.url}/file`, "theirs=1"));
  using home = fileServer((request, honest) => {
    if (request.headers.get("authorization") !== basic) return status(401);
    if (pathOf(request) === "/file") return honest();
    return redirect(other.url, "ours=1");
  });
  for (const own of [undefined, (url, init) => fetch(url, init)]) {
    await assertSaves(home, withLogin(home.url, "zoë:p%40ss%"), { fetch: own });
  }
  assertEquals(seenBy(other, "authorization"), [null]);
  assertEquals(seenBy(other, "cookie"), [null]);
  assertEquals(seenBy(home, "cookie"), [null, "ours=1"]);
});

test("a fetch that follows redirects itself leaks no credentials", async () => {
  using other = fileServer();
  using home = serve(() => redirect(other.url));
  await assertSaves(other, withLogin(home.url, "a:b"), {
    headers: { cookie: "own=1" },
    fetch: (url, init) => fetch(url, { ...init, redirect: "follow" }),
  });
  assertEquals(seenBy(other, "authorization"), [null]);
  assertEquals(seenBy(other, "cookie"), [null]);
});

test("raw bytes in a Location are sent back as they came", async () => {
  for (
    const [location, path] of [
      ["/\xc3\xa9 a#top", "/%C3%A9%20a"],
      ["/\xe9", "/%E9"],
      ["/%C3%A9", "/%C3%A9"],
    ]
  ) {
    using server = fileServer((request, honest) =>
      pathOf(request) === path ? honest() : redirect(location)
    );
    await assertSaves(server, server.url);
  }
});

test("a redirect that cannot be followed fails at once, and says why", async () => {
  using dir = tempDir();
  for (
    const [location, cause, requests] of [
      ["/?sig=secret", /more than 20 times/, 21],
      [`file://${dir.path("a")}?secret`, /starts with file:/, 1],
      ["data:,secret", /starts with data:/, 1],
      ["http://a:secret@[", /malformed/, 1],
    ]
  ) {
    using server = fileServer(() => redirect(location));
    const error = await failureOf(server.url);
    assert(cause.test(error.message), error.message);
    assert(!Deno.inspect(error).includes("secret"));
    assertEquals([error.status, server.log.length], [302, requests]);
  }
});

test("no error or cause shows a password or a signed query", async () => {
  const dead = `http://a:secret@127.0.0.1:${freePort()}/?sig=(a)secret`;
  using server = serve(() => redirect(dead));
  const quoting = (url, { headers }) =>
    Promise.reject(Object.assign(new Error(`No ${url}`), { headers }));
  const following = (url) => fetch(url);
  for (const url of [dead, server.url]) {
    for (const fetch of [undefined, quoting, following]) {
      const error = await failureOf(url, { retries: 0, fetch });
      const logged = Deno.inspect(error, { depth: 10 });
      assert(/Cannot reach 127/.test(logged), logged);
      assert(!/secret|Basic/.test(logged), logged);
    }
  }
});

test("calls at the same time share the lookup of an expired redirect", async () => {
  const page = () =>
    new Response("Sign in", { headers: { "content-type": "text/html" } });
  for (const refuse of [() => status(403), () => redirect("/sign-in")]) {
    let [signature, lookups] = [0, 0];
    using server = serve((request) => {
      const path = pathOf(request);
      if (path === "/sign-in") return page();
      if (path === `/${signature}`) return status(200);
      if (path !== "/") return refuse();
      lookups++;
      return redirect(`/${signature}`);
    });
    using origin = originOf(server.url);
    for (; signature < 3; signature++) {
      const all = await Promise.all([1, 2, 3, 4].map(() => origin.get()));
      for (const { url } of all) {
        assertEquals(url, `${server.url}/${signature}`);
      }
      assertEquals(lookups, signature + 1);
    }
  }
});

test("where a spent link led outlasts a refusal and a stall", async () => {
  const stall = new AbortController();
  const answers = [200, 403, 200, "stall", 200];
  let spent = false;
  using server = serve((request) => {
    if (pathOf(request) === "/") {
      if (spent) return status(410);
      spent = true;
      return redirect("/file");
    }
    const answer = answers.shift();
    if (answer === "stall") stall.abort();
    return status(Number(answer) || 500);
  });
  using origin = originOf(server.url);
  for (const expected of [200, 410, 200]) {
    assertEquals((await origin.get()).status, expected);
  }
  await assertRejects(() => origin.get(stall.signal));
  assertEquals((await origin.get()).status, 200);
});
