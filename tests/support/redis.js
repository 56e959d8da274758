import { freePort } from "./net.js";
import { start, succeed } from "./process.js";

/** Debian's Redis on loopback. It saves nothing unless `settings` say so. */
export async function redisServer(port = freePort(), ...settings) {
  const args = ["--bind", "127.0.0.1", "--port", `${port}`, "--save", ""];
  const process = start("redis-server", [...args, ...settings]);
  await process.printed(/Ready to accept/);
  const cli = async (...command) =>
    (await succeed("redis-cli", ["-p", `${port}`, ...command])).stdout.trim();
  return Object.assign(process, {
    port,
    url: `redis://127.0.0.1:${port}`,
    cli,
    keys: async () => (await cli("KEYS", "*")).split("\n").filter(Boolean),
  });
}
