// Chromium visits a site that it is signed in to, and then another site, whose
// page and server work together. They are played both where Chromium marks its
// requests with Sec-Fetch-*, and over plain HTTP, where it does not.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { withResumableUploads, withSplitRequests } from "../../mod.ts";
import { bundleClient } from "../support/bundle.js";
import { openInChromium } from "../support/chromium.js";
import { startServe } from "../support/cli.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { tempDir } from "../support/process.js";
import { client, draft, TUS } from "../support/resumable.js";

const html = (headers = []) =>
  new Response("<!doctype html><body>", {
    headers: [["content-type", "text/html"], ...headers],
  });
const newKey = () => `splitKey=${crypto.randomUUID()}`;

/** The application. It notes each request to /account, and echoes its cookie. */
function bank(script) {
  const seen = [];
  const handler = async (request) => {
    const { pathname, searchParams } = new URL(request.url);
    if (pathname === "/client.js") {
      const headers = { "content-type": "text/javascript" };
      return new Response(script, { headers });
    }
    if (pathname !== "/account") {
      return html([
        ["set-cookie", "lax=SECRET; SameSite=Lax"],
        ["set-cookie", "none=SECRET; SameSite=None; Secure"],
      ]);
    }
    const { method, headers } = request;
    const [cookie, csrf] = ["cookie", "x-csrf"].map((name) =>
      headers.get(name)
    );
    seen.push({ method, cookie, csrf, body: await request.text() });
    if (searchParams.has("page")) {
      return new Response("<script>document.title = 'RAN'</script>", {
        headers: { "content-type": "text/html", "set-cookie": "lax=OTHER" },
      });
    }
    const status = searchParams.has("signedIn") && !cookie ? 401 : 200;
    return new Response(`${cookie}`, { status });
  };
  return { seen, handler };
}

/** Lets pages of `origin` call with cookies. */
const withCors = (origin, handler) => async (request) => {
  const { method, headers } = request;
  if (headers.get("origin") !== origin) return await handler(request);
  const reply = method === "OPTIONS" ? new Response() : await handler(request);
  for (
    const [name, value] of Object.entries({
      origin,
      credentials: "true",
      headers: "x-csrf",
    })
  ) reply.headers.set(`access-control-allow-${name}`, value);
  return reply;
};

const FRONTS = {
  wrappers(handler, allowed) {
    const options = { rerunOn: [401] };
    const uploads = withResumableUploads(handler, options);
    return serve(withCors(allowed, withSplitRequests(uploads, options)));
  },
  async gateway(handler, allowed, stack) {
    const { url } = stack.use(serve(handler));
    return await startServe(
      "--upstream",
      url,
      "--resumable",
      "--rerun-on",
      "401",
      "--cors",
      allowed,
    );
  },
};

/** Each makes the browser call `url`, from the other site's page. */
const LURES = {
  link: (url) => void (location.href = url),
  image: (url) => void (new Image().src = url),
  fetch: (url) => void fetch(url, { credentials: "include" }).catch(() => {}),
  post: (url) =>
    void fetch(url, { method: "POST", credentials: "include" }).catch(() => {}),
  form(action) {
    const form = document.createElement("form");
    document.body.append(Object.assign(form, { action, method: "POST" }));
    form.submit();
  },
};

/** Runs in the browser. Renews its cookie and its CSRF header before each call. */
async function sendRenewing([site, resumeKey]) {
  const { splitFetch } = await import("/client.js");
  let calls = 0;
  const response = await splitFetch(`${site}/account`, {
    method: "POST",
    body: "abcdef",
    packetSize: 2,
    concurrency: 1,
    credentials: "include",
    resumeKey,
    fetch(url, init) {
      document.cookie = `turn=${++calls}`;
      const headers = new Headers(init.headers);
      headers.set("x-csrf", calls);
      return fetch(url, { ...init, headers });
    },
  });
  return await response.text();
}

/** A profile whose user allows third parties' cookies. */
function openProfile() {
  const dir = tempDir();
  Deno.mkdirSync(dir.path("Default"));
  const preferences = JSON.stringify({ profile: { cookie_controls_mode: 0 } });
  Deno.writeTextFileSync(dir.path("Default/Preferences"), preferences);
  return dir;
}

const script = await bundleClient();

for (const [front, start] of Object.entries(FRONTS)) {
  for (const [host, isMarked] of [["127.0.0.1", true], ["bank.test", false]]) {
    Deno.test(`${front} at ${host}: another site gains nothing in Chromium`, async (t) => {
      await using stack = new AsyncDisposableStack();
      const { seen, handler } = bank(script);
      // Cookies ignore the port, so this page shares the bank's.
      const friend = `http://${host}:${stack.use(serve(handler)).port}`;
      const server = stack.use(await start(handler, friend, stack));
      const site = `http://${host}:${new URL(server.url).port}`;
      const other = `http://other.test:${stack.use(serve(() => html())).port}`;
      const profileDir = stack.use(openProfile()).root;
      const { page } = stack.use(await openInChromium(site, { profileDir }));

      /** A call from the other site's server, which has no cookie. */
      const call = async (query, init) =>
        await (await fetch(`${server.url}/account?${query}`, init)).text();
      const lure = async (name, query) => {
        await page.goto(other);
        const url = `${site}/account?${query}`;
        const isOver = Promise.race(
          ["requestfinished", "requestfailed"].map((event) =>
            page.waitForEvent(event, (request) => request.url() === url)
          ),
        );
        await page.evaluate(LURES[name], url);
        await isOver;
      };
      const assertNothingLent = () =>
        assertEquals(
          seen.splice(0).filter(({ method, cookie, csrf }) =>
            cookie && (method === "DELETE" || csrf)
          ),
          [],
        );

      await t.step("the browser does send the cookies", async () => {
        for (const name of isMarked ? Object.keys(LURES) : ["link"]) {
          await lure(name, "plain");
          await eventually(() => seen.length > 0);
          assertMatch(seen.pop().cookie, /SECRET/, name);
        }
      });

      await t.step("it reads no answer", async () => {
        for (const name of Object.keys(LURES)) {
          const key = newKey();
          await lure(name, `packet=0&maxPackets=1&${key}`);
          const learnt = [
            await call(`getResponse=true&responseId=-1&splitAsk=status&${key}`),
            await call(`packet=0&maxPackets=1&${key}`),
          ];
          assert(!learnt.join().includes("SECRET"), name);
        }
      });

      await t.step("its request does not run as the visitor", async () => {
        for (const name of Object.keys(LURES)) {
          for (const method of ["DELETE", "POST"]) {
            const forged = { method, headers: { "x-csrf": "1", origin: site } };
            const key = newKey();
            const { id } = JSON.parse(
              await call(`maxPackets=2&${key}`, forged),
            );
            await lure(name, `requestId=${id}&packet=1&${key}`);
            const { upload } = await client(
              draft(6),
              `${server.url}/account?signedIn`,
            ).call(method, { "x-csrf": "1", "upload-complete": "?1" }, "a");
            await lure(name, upload.url.split("?")[1]);
          }
          const { upload } = await client(TUS, `${server.url}/account?signedIn`)
            .create(0, { "x-csrf": "1" });
          await lure(name, upload.url.split("?")[1]);
          assertNothingLent();
        }
      });

      await t.step("its upload's answer does not act as the site", async () => {
        const upload = await client(TUS, `${server.url}/account?page`).start(0);
        await lure("link", upload.url.split("?")[1]);
        await page.waitForLoadState();
        const cookies = await page.context().cookies(site);
        assertEquals(await page.title(), "");
        assert(cookies.every(({ value }) => value === "SECRET"));
      });

      await t.step(
        "the site's page and its friend's renew a cookie",
        async () => {
          for (const origin of [site, friend]) {
            // Without a secure context, a page cannot hash a `resumeKey`.
            for (
              const resumeKey of isMarked ? [undefined, "key"] : [undefined]
            ) {
              await page.goto(origin);
              const answer = await page.evaluate(sendRenewing, [
                site,
                resumeKey,
              ]);
              const { cookie, csrf, body } = seen.pop();
              assertEquals([answer, body], [cookie, "abcdef"]);
              assertMatch(
                cookie,
                RegExp(`SECRET.*turn=${csrf}$|turn=${csrf};.*SECRET`),
              );
              assert(csrf > 1);
            }
          }
        },
      );
    });
  }
}
