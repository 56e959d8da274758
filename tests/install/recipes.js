// The recipes of docs/hosts.md, run from the packed tarball on the real frameworks.
import { assert, assertEquals, assertNotMatch } from "@std/assert";
import { cpSync, rmSync } from "node:fs";
import { splitFetch } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { cephBucket } from "../support/ceph.js";
import { freePort } from "../support/net.js";
import { pack } from "../support/pack.js";
import { inProject, start, succeed, tempDir } from "../support/process.js";
import { tusUpload } from "../support/tus.js";

const PACKAGES = [
  "@hono/node-server@2.1.13",
  "esbuild@0.28.2",
  "express@5.3.0",
  "fastify@5.12.10",
  // Fastify would bring a later version, which depends on Node 22.
  "light-my-request@6.6.0",
  "miniflare@4.20260426.0",
  "next@16.5.2",
  "react@19.3.1",
  "react-dom@19.3.1",
];

const BODY = randomBytes(9_000_000);

/** Without these variables, Next.js would send telemetry and ask the registry. */
const NEXT_ENV = {
  NEXT_TELEMETRY_DISABLED: "1",
  NEXT_IGNORE_INCORRECT_LOCKFILE: "1",
};

/** The check for upgrades is an outside request, and the cache only slows a single build. */
const NEXT_CONFIG = `export default {
  experimental: { agentUpgrade: false, turbopackFileSystemCacheForBuild: false },
};`;

const miniflareScript = (port) =>
  `import { Miniflare } from "miniflare";
  await new Miniflare({
    modules: true,
    scriptPath: "bundle.js",
    compatibilityDate: "2026-04-01",
    r2Buckets: ["BUCKET"],
    cf: false,
    host: "127.0.0.1",
    port: ${port},
  }).ready;`;

/** Each recipe's `prepare` builds what it needs, and gives the command that serves it. */
const RECIPES = {
  "deno serve --parallel": {
    prepare: ({ port }) => ({
      command: [
        ...[Deno.execPath(), "serve", "--parallel", "--allow-read"],
        ...["--allow-write", "--unstable-no-legacy-abort"],
        ...["--host=127.0.0.1", `--port=${port}`, "deno_serve.js"],
      ],
      env: { DENO_JOBS: "3", DENO_NO_UPDATE_CHECK: "1" },
    }),
  },
  Express: {
    parsesJson: true,
    prepare: () => ({ command: ["node", "express.js"] }),
  },
  Fastify: {
    parsesJson: true,
    prepare: () => ({ command: ["node", "fastify.js"] }),
  },
  "a Worker": {
    async prepare({ dir, port }) {
      await succeed(dir.path("node_modules/.bin/esbuild"), [
        ...["worker.js", "--bundle", "--format=esm", "--outfile=bundle.js"],
        "--external:cloudflare:workers",
      ], { cwd: dir.root });
      await Deno.writeTextFile(dir.path("run.js"), miniflareScript(port));
      return { command: ["node", "run.js"] };
    },
  },
  "Next.js": {
    // After SIGTERM it would wait minutes for a spare connection that `fetch` has opened.
    stopSignal: "SIGKILL",
    async prepare({ dir, port, bucket }) {
      const next = dir.path("node_modules/.bin/next");
      const env = {
        ...NEXT_ENV,
        S3_URL: bucket.options.url,
        S3_REGION: bucket.options.region,
        S3_ACCESS_KEY_ID: bucket.options.accessKeyId,
        S3_SECRET_ACCESS_KEY: bucket.options.secretAccessKey,
      };
      const config = dir.path("next/next.config.mjs");
      await Deno.writeTextFile(config, NEXT_CONFIG);
      await succeed(next, ["build", "next"], { cwd: dir.root, env });
      return {
        command: [next, "start", "next", "-H", "127.0.0.1", "-p", `${port}`],
        env,
      };
    },
  },
};

const CHECKS = {
  async "takes a body from splitFetch"(url) {
    let packets = 0;
    const answer = await splitFetch(url, {
      method: "POST",
      body: BODY,
      onProgress: () => packets++,
    });
    assertBytes(await answer.bytes(), BODY);
    assert(packets >= 9, `${packets} packets`);
  },
  async "takes a body from tus-js-client"(url) {
    const upload = await tusUpload(url, BODY, { chunkSize: 4_000_000 });
    assertBytes(await (await fetch(upload.url)).bytes(), BODY);
    await upload.abort(true);
    const headers = { "tus-resumable": "1.0.0" };
    const gone = await fetch(upload.url, { method: "HEAD", headers });
    assertEquals(gone.status, 404);
  },
  async "leaves JSON to the handler, split or not"(url) {
    const body = JSON.stringify({ text: "Zoë ".repeat(500_000) });
    const headers = { "content-type": "application/json" };
    for (const send of [splitFetch, fetch]) {
      const answer = await send(url, { method: "PUT", headers, body });
      assert(await answer.text() === body, `${send.name}: ${answer.status}`);
    }
  },
};

async function assertParsesJson(url) {
  const headers = { "content-type": "application/json" };
  const reply = await fetch(url, { method: "POST", headers, body: "[ 1 ]" });
  assertEquals(await reply.text(), "[1]");
}

async function install(dir) {
  cpSync(inProject("examples/hosts"), dir.root, { recursive: true });
  await Deno.writeTextFile(dir.path("package.json"), '{ "type": "module" }');
  await succeed("npm", [
    ...["install", "--no-audit", "--no-fund", "--prefer-offline"],
    ...["--ignore-scripts", await pack(dir), ...PACKAGES],
  ], { cwd: dir.root });
}

Deno.test("the page on hosts shows the examples as they are", () => {
  const read = (path) => Deno.readTextFileSync(inProject(path));
  const page = read("docs/hosts.md");
  const shown = [
    ...page.matchAll(/\(\.\.\/(examples\S+)\):\s+```js.*\n([^]*?)```/g),
  ];
  assertEquals(shown.length, Object.keys(RECIPES).length + 1);
  assertEquals(shown.length, page.match(/```js/g).length);
  for (const [, path, code] of shown) assertEquals(code, read(path));
});

Deno.test("the recipes", async (t) => {
  using dir = tempDir();
  const [bucket] = await Promise.all([cephBucket(), install(dir)]);
  for (const [name, recipe] of Object.entries(RECIPES)) {
    const { prepare, parsesJson, stopSignal } = recipe;
    await t.step(name, async (t) => {
      const port = freePort();
      const origin = `http://127.0.0.1:${port}`;
      const { command, env } = await prepare({ dir, port, bucket });
      // Three recipes name this folder, for two kinds of store.
      rmSync(dir.path("transfers"), { recursive: true, force: true });
      await using server = start(command[0], command.slice(1), {
        cwd: dir.root,
        env: { PORT: `${port}`, ...env },
      });
      await server.listening(port);
      for (const [title, check] of Object.entries(CHECKS)) {
        await t.step(title, () => check(`${origin}/upload`));
      }
      if (parsesJson) await assertParsesJson(`${origin}/notes`);
      await server.kill(stopSignal);
      // The wrappers print what a store or `waitUntil` throws.
      assertNotMatch(server.output(), /error|warning/i);
    });
  }
});
