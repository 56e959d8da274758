// The files and folders of a MemoryDisk, which behave as they do on Linux.
// Paths are relative to the disk's root. A hole takes room, as on a file system
// without sparse files, and a folder or an empty file takes none.

const UMASK = 0o022;
const BLOCK_BYTES = 512;
/** No real file system has this number, so nothing is renamed onto one. */
const DEVICE = -1;

const ERRORS = {
  ENOENT: [2, "No such file or directory", Deno.errors.NotFound],
  EIO: [5, "Input/output error"],
  EBADF: [9, "Bad file descriptor"],
  EEXIST: [17, "File exists", Deno.errors.AlreadyExists],
  EXDEV: [18, "Invalid cross-device link"],
  ENOTDIR: [20, "Not a directory", Deno.errors.NotADirectory],
  EISDIR: [21, "Is a directory", Deno.errors.IsADirectory],
  EINVAL: [22, "Invalid argument", TypeError],
  EMFILE: [24, "Too many open files"],
  ENOSPC: [28, "No space left on device"],
  ENOTEMPTY: [39, "Directory not empty"],
};

/** The error that Deno throws for a code such as `ENOENT`. */
export function systemError(code) {
  const [number, text, Kind = Error] = ERRORS[code];
  return Object.assign(new Kind(`${text} (os error ${number})`), { code });
}

/** A node is a folder if it has `entries`, and else a file with `bytes`. */
export class MemoryTree {
  capacity = Infinity;
  usedBytes = 0;
  #lastInode = 0;
  #top = this.#newNode(0o777, { entries: new Map() });

  /** Gives the node at `path`, or throws. */
  get(path) {
    return this.#descend(namesOf(path));
  }

  /** Gives each path below `folder` with its node, in the order of names. */
  *walk(folder = this.#top, prefix = "") {
    for (const name of [...folder.entries.keys()].sort()) {
      const node = folder.entries.get(name);
      yield [prefix + name, node];
      if (node.entries) yield* this.walk(node, `${prefix}${name}/`);
    }
  }

  stat(path) {
    const { ino, mode, gid, size, mtime, entries } = this.get(path);
    return {
      dev: DEVICE,
      ino,
      mode: mode | (entries ? 0o040000 : 0o100000),
      gid,
      size,
      blocks: Math.ceil(size / BLOCK_BYTES),
      mtime: new Date(mtime),
      isFile: !entries,
      isDirectory: Boolean(entries),
    };
  }

  readDir(path) {
    const { entries } = this.get(path);
    if (!entries) throw systemError("ENOTDIR");
    return Array.from(entries, ([name, { entries }]) => {
      return { name, isFile: !entries, isDirectory: Boolean(entries) };
    });
  }

  mkdir(path, { recursive = false, mode = 0o777 } = {}) {
    const names = namesOf(path);
    if (recursive && names.length === 0) return;
    if (recursive) {
      const above = names.slice(0, -1).join("/");
      try {
        this.get(above);
      } catch {
        this.mkdir(above, { recursive, mode });
      }
    }
    const { folder, name, node } = this.#locate(path);
    if (recursive && node?.entries) return;
    if (node) throw systemError("EEXIST");
    this.#link(folder, name, this.#newNode(mode, { entries: new Map() }));
  }

  /** Gives the file at `path`, which is made if the options say so. */
  openFile(path, { create, createNew, mode = 0o666 } = {}) {
    const { folder, name, node } = this.#locate(path);
    if (node && createNew) throw systemError("EEXIST");
    if (node?.entries) throw systemError("EISDIR");
    if (node) return node;
    if (!create && !createNew) throw systemError("ENOENT");
    const file = this.#newNode(mode, { bytes: new Uint8Array() });
    this.#link(folder, name, file);
    return file;
  }

  rename(from, to) {
    const [source, target] = [this.#locate(from), this.#locate(to)];
    const { node } = source;
    if (!node) throw systemError("ENOENT");
    if (node === target.node) return;
    const [fromName, toName] = [from, to].map((at) => namesOf(at).join("/"));
    if (toName.startsWith(`${fromName}/`)) throw systemError("EINVAL");
    if (fromName.startsWith(`${toName}/`)) throw systemError("ENOTEMPTY");
    if (target.node) {
      const { entries } = target.node;
      if (entries && !node.entries) throw systemError("EISDIR");
      if (!entries && node.entries) throw systemError("ENOTDIR");
      this.remove(to);
    }
    this.#link(target.folder, target.name, node);
    this.#unlink(source.folder, source.name);
  }

  remove(path, { recursive = false } = {}) {
    const { folder, name, node } = this.#locate(path);
    if (!node) throw systemError("ENOENT");
    if (node.entries?.size > 0 && !recursive) throw systemError("ENOTEMPTY");
    this.#unlink(folder, name);
  }

  /** Writes as much as there is room for, and throws if that is nothing. */
  write(file, offset, bytes) {
    if (bytes.length === 0) return 0;
    const count = Math.min(bytes.length, file.size + this.#room() - offset);
    if (count <= 0) throw systemError("ENOSPC");
    this.resize(file, Math.max(file.size, offset + count));
    file.bytes.set(bytes.subarray(0, count), offset);
    return count;
  }

  resize(file, size) {
    if (size - file.size > this.#room()) throw systemError("ENOSPC");
    if (size > file.bytes.length) {
      const larger = new Uint8Array(Math.max(size, 2 * file.bytes.length));
      larger.set(file.bytes);
      file.bytes = larger;
    }
    file.bytes.fill(0, size, file.size);
    this.usedBytes += size - file.size;
    file.size = size;
    file.mtime = Date.now();
  }

  /** A node keeps its room while it has a name or is open. */
  hold(node) {
    node.holders++;
  }

  letGo(node) {
    if (--node.holders > 0) return;
    this.usedBytes -= node.size;
    for (const child of node.entries?.values() ?? []) this.letGo(child);
  }

  #room() {
    return Math.max(this.capacity - this.usedBytes, 0);
  }

  #newNode(mode, content) {
    return {
      ino: ++this.#lastInode,
      mode: mode & ~UMASK,
      gid: 0,
      size: 0,
      mtime: Date.now(),
      holders: 0,
      ...content,
    };
  }

  #descend(names) {
    let node = this.#top;
    for (const name of names) {
      if (!node.entries) throw systemError("ENOTDIR");
      node = node.entries.get(name);
      if (!node) throw systemError("ENOENT");
    }
    return node;
  }

  #locate(path) {
    const names = namesOf(path);
    const name = names.pop();
    if (name === undefined) throw systemError("EINVAL");
    const folder = this.#descend(names);
    if (!folder.entries) throw systemError("ENOTDIR");
    return { folder, name, node: folder.entries.get(name) };
  }

  #link(folder, name, node) {
    this.hold(node);
    folder.entries.set(name, node);
    folder.mtime = Date.now();
  }

  #unlink(folder, name) {
    this.letGo(folder.entries.get(name));
    folder.entries.delete(name);
    folder.mtime = Date.now();
  }
}

function namesOf(path) {
  return path.split("/").filter((name) => name !== "" && name !== ".");
}
