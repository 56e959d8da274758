// A disk in memory, on which FileStore and saveBody run under a fake clock.
//
// It replaces the runtime's own file calls for the paths below its root, so it
// needs no seam in the source, and released versions run on it too. Each life
// of the process has its own spelling of the root. That is how a store from
// before a crash, whose object still runs, is kept away from the files.
import { MemoryTree, systemError } from "./memory_tree.js";

/** Nothing can be made below this, so a stray call harms no real disk. */
const ROOTS = "/dev/null/memory-disk";
const CODES = { full: "ENOSPC", descriptors: "EMFILE", io: "EIO" };
const fs = process.getBuiltinModule("node:fs");
const [encoder, decoder] = [new TextEncoder(), new TextDecoder()];
let disks = 0;

/** The error that Deno throws for "full", "descriptors" or "io". */
export function diskError(kind) {
  return systemError(CODES[kind]);
}

/**
 * `beforeCall(name, path)` runs before every file call but `close`, which
 * cannot fail. It may throw to fail the call, or crash the disk. If it gives a
 * promise, an asynchronous call waits for that. The name is Deno's, such as
 * "renameSync", or "file.write" for an open file, or "fs.open" for a call of
 * `node:fs`. Both options are also properties, which may be set at any time.
 *
 * The disk reports no size to `statfs`, because a seed would otherwise play
 * differently with and without that permission.
 */
export class MemoryDisk {
  beforeCall;
  #tree = new MemoryTree();
  #base = `${ROOTS}-${++disks}/`;
  #life = 0;
  #descriptors = new Set();

  constructor({ capacity = Infinity, beforeCall } = {}) {
    this.capacity = capacity;
    this.beforeCall = beforeCall;
  }

  /** The disk's folder. Read it again after each `crash`. */
  get root() {
    return `${this.#base}life-${this.#life}`;
  }

  get capacity() {
    return this.#tree.capacity;
  }

  set capacity(bytes) {
    this.#tree.capacity = bytes;
  }

  /** The bytes of all files, with those that are removed but still open. */
  get usedBytes() {
    return this.#tree.usedBytes;
  }

  get openFiles() {
    return this.#descriptors.size;
  }

  /** Gives `{ path, size }` for each file, with paths relative to the root. */
  list() {
    return [...this.#tree.walk()].filter(([, node]) => !node.entries)
      .map(([path, { size }]) => ({ path, size }));
  }

  /** Gives the path of each folder, relative to the root. */
  folders() {
    return [...this.#tree.walk()].filter(([, node]) => node.entries)
      .map(([path]) => path);
  }

  /** Copies a file. Its path is relative, or below the root of any life. */
  read(path) {
    const { bytes, size } = this.#tree.openFile(this.#relative(path));
    return bytes.slice(0, size);
  }

  /** Acts as a kill: the files stay, and all else of the process is gone. */
  crash() {
    for (const descriptor of this.#descriptors) this.#close(descriptor);
    this.#life++;
  }

  /** Takes over the file calls, and gives a function that gives them back. */
  install() {
    const undos = [];
    const replace = (holder, name, replacement) => {
      const original = holder[name];
      holder[name] = (...args) =>
        this.#has(args[0]) || (name.startsWith("rename") && this.#has(args[1]))
          ? replacement(...args)
          : original.apply(holder, args);
      undos.push(() => holder[name] = original);
    };
    const calls = this.#denoCalls();
    for (const [name, act] of Object.entries(calls)) {
      replace(
        Deno,
        `${name}Sync`,
        (path, ...rest) =>
          this.#now(`${name}Sync`, path, () => act(path, ...rest)),
      );
    }
    for (const name of ["writeFile", "readFile", "stat", "rename", "remove"]) {
      replace(
        Deno,
        name,
        (path, ...rest) =>
          this.#soon(name, path, () => calls[name](path, ...rest)),
      );
    }
    for (const [name, act] of Object.entries(this.#nodeCalls(calls))) {
      replace(
        fs.promises,
        name,
        (path, ...rest) =>
          this.#soon(`fs.${name}`, path, () => act(path, ...rest)),
      );
    }
    replace(fs, "statfsSync", () => {
      return { type: 0, bsize: 4096, blocks: 0, bavail: 0 };
    });
    return () => undos.splice(0).forEach((undo) => undo());
  }

  #denoCalls() {
    const tree = this.#tree;
    const at = (path) => this.#relative(path);
    const writeFile = (path, bytes, { append, mode } = {}) => {
      const file = tree.openFile(at(path), { create: true, mode });
      // Deno sets this mode even on a file that was there, whatever the umask.
      file.mode = mode ?? file.mode;
      if (!append) tree.resize(file, 0);
      while (bytes.length > 0) {
        bytes = bytes.subarray(tree.write(file, file.size, bytes));
      }
    };
    return {
      open: (path, options) => this.#open(path, options),
      stat: (path) => tree.stat(at(path)),
      readDir: (path) => tree.readDir(at(path)).values(),
      readFile: (path) => this.read(path),
      readTextFile: (path) => decoder.decode(this.read(path)),
      realPath: (path) => (tree.get(at(path)), path.replace(/\/+$/, "")),
      mkdir: (path, options) => tree.mkdir(at(path), options),
      writeFile,
      writeTextFile: (path, text, options) =>
        writeFile(path, encoder.encode(text), options),
      truncate: (path, size = 0) => tree.resize(tree.openFile(at(path)), size),
      utime: (path, _accessed, modified) => {
        tree.get(at(path)).mtime = modified.getTime();
      },
      chmod: (path, mode) => void (tree.get(at(path)).mode = mode),
      chown: (path, _uid, gid) => void (tree.get(at(path)).gid = gid),
      rename: (from, to) => {
        if (!this.#has(from) || !this.#has(to)) throw systemError("EXDEV");
        tree.rename(at(from), at(to));
      },
      remove: (path, options) => tree.remove(at(path), options),
    };
  }

  /** The calls with which `saveBody` streams a body into a new file. */
  #nodeCalls({ stat, rename, remove }) {
    return {
      lstat: (path) => {
        const info = stat(path);
        return { ...info, isDirectory: () => info.isDirectory };
      },
      open: (path, flags) => {
        if (flags !== "wx") throw new TypeError(`Unknown flags: ${flags}`);
        const file = this.#open(path, { write: true, createNew: true });
        return {
          write: async (bytes, start, length) => {
            const part = bytes.subarray(start, start + length);
            return { bytesWritten: await file.write(part) };
          },
          close: () => Promise.resolve(file.close()),
        };
      },
      rename,
      unlink: remove,
    };
  }

  #open(path, options = {}) {
    const tree = this.#tree;
    const file = tree.openFile(this.#relative(path), options);
    const descriptor = { file };
    tree.hold(file);
    this.#descriptors.add(descriptor);
    let [position, underWay, isClosed] = [0, 0, false];

    const checkOpen = () => {
      if (isClosed) throw new Deno.errors.BadResource("Bad resource ID");
    };
    const now = (name, act) => (...args) => {
      checkOpen();
      return this.#now(`file.${name}`, path, () => act(...args));
    };
    // As in Deno, a call that is under way outlasts `close`.
    const soon = (name, act) => async (bytes) => {
      checkOpen();
      underWay++;
      try {
        return await this.#soon(`file.${name}`, path, () => act(bytes));
      } finally {
        if (--underWay === 0 && isClosed) this.#close(descriptor);
      }
    };
    const read = (bytes) => {
      if (options.write && !options.read) throw systemError("EBADF");
      if (bytes.length === 0) return 0;
      const end = Math.min(position + bytes.length, file.size);
      const found = file.bytes.subarray(position, end);
      bytes.set(found);
      position += found.length;
      return found.length || null;
    };
    const write = (bytes) => {
      if (!options.write) throw systemError("EBADF");
      const count = tree.write(file, position, bytes);
      position += count;
      return count;
    };
    return {
      read: soon("read", read),
      write: soon("write", write),
      readSync: now("readSync", read),
      writeSync: now("writeSync", write),
      seekSync: now("seekSync", (offset) => position = offset),
      truncateSync: now("truncateSync", (size = 0) => {
        if (!options.write) throw systemError("EINVAL");
        tree.resize(file, size);
      }),
      tryLockSync: now(
        "tryLockSync",
        () => (file.lockedBy ??= descriptor) === descriptor,
      ),
      unlockSync: now("unlockSync", () => unlock(descriptor)),
      close: () => {
        if (!this.#isAlive(path)) return;
        checkOpen();
        isClosed = true;
        if (underWay === 0) this.#close(descriptor);
      },
    };
  }

  #close(descriptor) {
    if (!this.#descriptors.delete(descriptor)) return;
    unlock(descriptor);
    this.#tree.letGo(descriptor.file);
  }

  #now(name, path, act) {
    this.#checkAlive(path);
    this.beforeCall?.(name, path);
    this.#checkAlive(path);
    return act();
  }

  async #soon(name, path, act) {
    this.#checkAlive(path);
    await this.beforeCall?.(name, path);
    this.#checkAlive(path);
    return act();
  }

  #checkAlive(path) {
    if (!this.#isAlive(path)) throw new Error("The process was killed");
  }

  #isAlive(path) {
    return !this.#has(path) || `${path}/`.startsWith(`${this.root}/`);
  }

  #has(path) {
    return typeof path === "string" && path.startsWith(this.#base);
  }

  #relative(path) {
    if (!this.#has(path)) return path;
    return path.slice(this.#base.length).replace(/^life-\d+/, "");
  }
}

function unlock(descriptor) {
  const { file } = descriptor;
  if (file.lockedBy === descriptor) file.lockedBy = undefined;
}
