// Run by Node in the folder that has Miniflare and bundle.js. It starts three
// Workers on one R2 bucket, and prints their URLs and the id of workerd.
import { subscribe } from "node:diagnostics_channel";
import { createRequire } from "node:module";
import process from "node:process";

const { Miniflare } = createRequire(`${process.cwd()}/`)("miniflare");
const NAMES = ["a", "b", "c"];

let workerd;
subscribe("child_process", (child) => workerd = child.process);

const miniflare = new Miniflare({
  host: "127.0.0.1",
  // Miniflare would otherwise ask Cloudflare for the value of `request.cf`.
  cf: false,
  r2Persist: "r2",
  workers: NAMES.map((name) => ({
    name,
    modules: [{ type: "ESModule", path: "bundle.js" }],
    compatibilityDate: "2026-04-01",
    r2Buckets: { BUCKET: "bucket" },
    bindings: { WITNESS: process.argv[2] },
    unsafeDirectSockets: [{ host: "127.0.0.1" }],
  })),
});
const urls = await Promise.all(
  NAMES.map(async (name) => (await miniflare.unsafeGetDirectURL(name)).origin),
);
console.log(JSON.stringify({ urls, pid: workerd.pid }));
