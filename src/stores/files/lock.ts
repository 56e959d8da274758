// Takes the system's lock on a file without waiting. Every runtime takes the same
// lock, `flock`, which names no process and is freed however its holder ends.
import { LOCK_GRANT_MS } from "../../internal/files.ts";
import { PRIVATE_FILE, quietly } from "./disk.ts";
import { files } from "./file_system.ts";

/** Frees a lock. */
export type Unlock = () => void;

/** The flags with which `open` itself locks, where the system has them. */
const LOCKING_FLAGS: Record<string, number | undefined> = {
  // These are O_EXLOCK and O_NONBLOCK.
  darwin: 0x24,
  freebsd: 0x24,
  openbsd: 0x24,
  // This is libuv's UV_FS_O_EXLOCK.
  win32: 0x10000000,
};

const WORKER_START_MS = 30_000;
const PROBE = `onmessage = ({ data: { path, steps } }) => {
  const reach = (step) => (Atomics.store(steps, step, 1), Atomics.notify(steps, step));
  const file = Deno.openSync(path, { write: true });
  reach(0);
  file.lockSync(true);
  file.unlockSync();
  file.close();
  reach(1);
}`;

/** Makes the file if need be, and locks it. Gives nothing if another has the lock. */
export function lockFile(path: string): Unlock | undefined {
  // Docker Desktop's shared folders may hide a lock that is taken by the opening that makes the file.
  const options = { ...PRIVATE_FILE, append: true };
  quietly(() => files().writeTextFileSync(path, "", options));
  return globalThis.Deno ? lockOnDeno(path) : lockOnNode(path);
}

function lockOnDeno(path: string): Unlock | undefined {
  const file = openOnDeno(path);
  let isOurs = false;
  try {
    isOurs = file.tryLockSync?.(true) ?? lockAfterProbe(file, path);
  } finally {
    if (!isOurs) file.close();
  }
  if (!isOurs) return;
  return () => {
    // A child process that is being spawned shares the file, so closing alone would not free the lock.
    quietly(() => file.unlockSync());
    file.close();
  };
}

function openOnDeno(path: string): Deno.FsFile {
  return Deno.openSync(path, { ...PRIVATE_FILE, write: true, create: true });
}

/** Deno 2.5 can only wait for a lock, so a worker first finds out whether the wait would end. */
function lockAfterProbe(file: Deno.FsFile, path: string): boolean {
  // Stores take turns here, or two could both find the lock free and one would wait for ever.
  const turn = openOnDeno(`${path}.turn`);
  let worker: Worker | undefined;
  try {
    turn.lockSync(true);
    const steps = new Int32Array(new SharedArrayBuffer(8));
    const source = `data:text/javascript,${encodeURIComponent(PROBE)}`;
    worker = new Worker(source, { type: "module" });
    worker.postMessage({ path, steps });
    if (Atomics.wait(steps, 0, 0, WORKER_START_MS) === "timed-out") {
      throw new Error(`Cannot lock ${path}: a worker did not start`);
    }
    if (Atomics.wait(steps, 1, 0, LOCK_GRANT_MS) === "timed-out") return false;
    file.lockSync(true);
    return true;
  } finally {
    worker?.terminate();
    turn.close();
  }
}

function lockOnNode(path: string): Unlock | undefined {
  const unlock = openLocked(path);
  // A runtime or a disk may accept a lock and do nothing, which a second try shows.
  const second = unlock && openLocked(path);
  if (!second) return unlock;
  second();
  unlock();
  throw new Error(`Cannot lock ${path}: locks have no effect there`);
}

function openLocked(path: string): Unlock | undefined {
  const { process } = globalThis;
  const fs = process.getBuiltinModule("node:fs");
  const locking = LOCKING_FLAGS[process.platform];
  const flags = fs.constants.O_WRONLY | fs.constants.O_CREAT | (locking ?? 0);
  let descriptor: number;
  try {
    descriptor = fs.openSync(path, flags, PRIVATE_FILE.mode);
  } catch (error) {
    const { code } = error as { code?: string };
    if (locking && (code === "EAGAIN" || code === "EBUSY")) return;
    throw error;
  }
  let isOurs = false;
  try {
    isOurs = locking !== undefined || lockByProgram(descriptor, path);
  } finally {
    if (!isOurs) fs.closeSync(descriptor);
  }
  return isOurs ? () => fs.closeSync(descriptor) : undefined;
}

/** The lock belongs to the open file, so it stays with this process when the program has ended. */
function lockByProgram(descriptor: number, path: string): boolean {
  const { error, status, signal, stderr } = globalThis.process
    .getBuiltinModule("node:child_process")
    .spawnSync("flock", ["-x", "-n", "0"], {
      stdio: [descriptor, "ignore", "pipe"],
      encoding: "utf8",
    });
  if (error) {
    throw new Error(
      `Cannot lock ${path}: FileStore needs the program flock, of util-linux or BusyBox, on the PATH`,
      { cause: error },
    );
  }
  if (status === 0 || (status === 1 && !stderr)) return status === 0;
  const reason = stderr.trim() || `flock ended with ${signal ?? status}`;
  throw new Error(`Cannot lock ${path}: ${reason}`);
}
