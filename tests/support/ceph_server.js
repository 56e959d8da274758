// Runs a real S3 server on loopback: Ceph, with one monitor, one disk in memory
// and radosgw. It prints its URL, and ends when its parent process has ended.
import { CEPH_KEYS } from "./ceph.js";
import { sleep } from "./harness.js";
import { freePort } from "./net.js";
import { start, succeed, tempDir } from "./process.js";

const parent = Deno.ppid;
using dir = tempDir();
await using daemons = new AsyncDisposableStack();

const id = crypto.randomUUID();
const monitor = `v2:127.0.0.1:${freePort()}`;
const SETTINGS = {
  fsid: id,
  mon_host: `[${monitor}]`,
  public_addr: "127.0.0.1",
  cluster_addr: "127.0.0.1",
  ms_bind_msgr1: false,
  ms_mon_client_mode: "crc",
  auth_cluster_required: "none",
  auth_service_required: "none",
  auth_client_required: "none",
  // Ceph would otherwise write under /var.
  admin_socket: "",
  log_file: "",
  mon_cluster_log_file: "/dev/null",
  run_dir: dir.root,
  crash_dir: dir.root,
  mon_data: dir.path("mon"),
  osd_data: dir.path("osd"),
  rgw_data: dir.path("rgw"),
  mon_data_avail_crit: 1,
  osd_objectstore: "memstore",
  memstore_device_bytes: 8 * 2 ** 30,
  // One disk can hold only one copy of each object.
  osd_pool_default_size: 1,
  osd_pool_default_min_size: 1,
  osd_crush_chooseleaf_type: 0,
  osd_pool_default_pg_num: 1,
  osd_pool_default_pgp_num: 1,
  osd_pool_default_pg_autoscale_mode: "off",
  // Each new pool waits for the monitor's next proposal, by default for a second.
  paxos_propose_interval: 0.02,
  paxos_min_wait: 0.01,
  rgw_thread_pool_size: 16,
  // By default, a large object keeps its memory for two hours after it is deleted.
  rgw_gc_obj_min_wait: 10,
  rgw_gc_processor_period: 30,
};

const config = ["--conf", dir.path("ceph.conf")];
const command = (program, ...args) =>
  succeed(program, [...config, ...args], {
    signal: AbortSignal.timeout(90_000),
  });

function daemon(program, ...args) {
  const process = start(program, [...config, "-f", ...args]);
  daemons.defer(() => process.kill("SIGKILL"));
  return process;
}

for (const name of ["mon", "osd", "rgw"]) Deno.mkdirSync(dir.path(name));
Deno.writeTextFileSync(
  dir.path("ceph.conf"),
  `[global]\n${
    Object.entries(SETTINGS).map((pair) => `${pair.join(" = ")}\n`).join("")
  }`,
);

const map = dir.path("monmap");
await command(
  "monmaptool",
  ...["--create", "--fsid", id, "--addv", "a", `[${monitor}]`, map],
);
await command("ceph-mon", "--mkfs", "-i", "a", "--monmap", map);
daemon("ceph-mon", "-i", "a", "--public-addr", monitor);

await command("ceph", "osd", "create");
await command("ceph-osd", "--mkfs", "-i", "0");
daemon("ceph-osd", "-i", "0");

await command(
  "radosgw-admin",
  ...["user", "create", "--uid", "test", "--display-name", "test"],
  ...["--access-key", CEPH_KEYS.accessKeyId],
  ...["--secret", CEPH_KEYS.secretAccessKey],
);
const port = freePort();
// Without tcp_nodelay, each reply with a small body takes 40 ms.
const frontend = `beast endpoint=127.0.0.1:${port} tcp_nodelay=1`;
await daemon("radosgw", `--rgw-frontends=${frontend}`)
  .listening(port);
console.log(`http://127.0.0.1:${port}`);

// An orphan is given a new parent.
while (Deno.ppid === parent) await sleep(200);
