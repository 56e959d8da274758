// The hosts that instances run on. Each prepares its bucket, and gives the number
// of its `processes` and a function that will `launch` one.
import { cephBucket } from "../ceph.js";
import { inProject, start, startServer, succeed } from "../process.js";
import { freePort } from "../net.js";

const here = (name) => inProject(`tests/support/serverless/${name}`);

/** Writes bundle.js, which starts much sooner than its modules would. */
const bundle = (dir, entry, platform) =>
  succeed(Deno.execPath(), [
    ...["bundle", "--quiet", `--platform=${platform}`, here(entry)],
    ...["--external", "node:*", "--output", dir.path("bundle.js")],
  ]);

/** `deno serve`, with the `settings` of deno_instance.js. */
export async function denoHost(dir, processes, settings, ...flags) {
  await bundle(dir, "deno_instance.js", "deno");
  const env = { SETTINGS: JSON.stringify(settings), DENO_JOBS: "2" };
  async function launch() {
    const server = await startServer([
      ...["serve", "--allow-all", ...flags, "--host", "127.0.0.1"],
      // With port 0, each thread of `--parallel` would listen on a port of its own.
      ...["--port", `${freePort()}`, "bundle.js"],
    ], { cwd: dir.root, env });
    return { ...server, urls: [server.url] };
  }
  return { processes, launch };
}

const ceph = async (dir, witness) =>
  denoHost(dir, 3, { witness, s3: (await cephBucket()).options });

const folder = (dir, witness) =>
  denoHost(dir, 2, { witness, dir: dir.path("bucket") }, "--parallel");

/** Miniflare's R2 lives in workerd, so its Workers are isolates of one process. */
async function miniflare(dir, witness) {
  const options = { cwd: dir.root, env: { TMPDIR: dir.root } };
  await Deno.writeTextFile(dir.path("package.json"), "{}");
  await succeed("npm", [
    ...["install", "--no-audit", "--no-fund", "--ignore-scripts"],
    ...["--prefer-offline", "miniflare@4.20260426.0"],
  ], options);
  await bundle(dir, "worker.js", "browser");
  async function launch() {
    const node = start("node", [here("miniflare.mjs"), witness], options);
    const [line] = await node.printed(/\{"urls".*\}/);
    const { urls, pid } = JSON.parse(line);
    function kill(signal) {
      Deno.kill(pid, signal);
      return node.kill(signal);
    }
    return { urls, pid, kill, output: node.output };
  }
  return { processes: 1, launch };
}

export const HOSTS = {
  "Ceph": ceph,
  "Miniflare with R2": miniflare,
  "deno serve --parallel on a folder": folder,
};
