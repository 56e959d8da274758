// What the suites `files` and `resumable` share: a file, the servers and tus's client.
import { randomBytes } from "../tests/support/bytes.js";
import { startServer, succeed, tempDir } from "../tests/support/process.js";
import { MIB, script } from "./measure.js";

export const RAM_DISK = "/dev/shm";

/** A folder on the RAM disk, with a `source` of `mebibytes` in it. */
export function workbench(mebibytes) {
  const dir = tempDir(RAM_DISK);
  const [source, target] = [dir.path("source"), dir.path("target")];
  const block = randomBytes(16 * MIB);
  for (let turn = 0; turn < mebibytes / 16; turn++) {
    // No two mebibytes are alike, so a packet out of place shows.
    for (let at = 0; at < block.length; at += MIB / 2) {
      new DataView(block.buffer).setUint32(at, turn);
    }
    Deno.writeFileSync(source, block, { append: true });
  }
  return Object.assign(dir, {
    source,
    target,
    serve: (...mode) =>
      startServer(
        script("files_server.js", dir.path(`store${mode}`), target, ...mode),
      ),
    serveTus: () =>
      startServer(script("files_tus.js", "serve", dir.path("tus"))),
    /** Sends the source with `piecewise send`, and gives the time of the whole process. */
    async sendByCommand(url, packetSize) {
      const args = script("../src/cli/mod.ts", "send", url, source, "--quiet");
      const start = performance.now();
      await succeed(
        Deno.execPath(),
        [...args, "--packet-size", String(packetSize)],
        { env: { XDG_STATE_HOME: dir.path("state") } },
      );
      return performance.now() - start;
    },
    /** Uploads the source with `tus-js-client`. */
    sendByTus: (url, chunkSize) =>
      runClient(script("files_tus.js", "send", url, source, chunkSize)),
    /** Compares a copy with the source, and removes it. */
    async check(copy = target) {
      await succeed("cmp", [source, copy]);
      await Deno.remove(copy);
    },
  });
}

/** Runs a client, and gives what it has printed. */
export const runClient = async (args) =>
  JSON.parse((await succeed(Deno.execPath(), args)).stdout);
