// Outputs that take bytes in order and cannot be replaced: `-`, pipes and devices.
import { describeError, ignore } from "../../internal/errors.ts";
import { printable } from "../../internal/printable.ts";
import { writeAnswer } from "../send/output.ts";

const DESCRIPTOR = /^\/(?:dev|proc\/\d+(?:\/task\/\d+)?)\/fd\/(\d+)$/;
const WINDOWS_DEVICE = /^(nul$|\\\\\.\\)/i;
/** Linux follows this many links in one path. */
const MOST_LINKS = 40;
const LINUX_CLOSE_ON_EXEC = 0o2000000;

/** Standard output, a pipe, a device, or a descriptor that the shell has opened. */
export class Outlet implements Disposable {
  /** Whether it is a block device, which holds data that a write destroys. */
  readonly isDisk: boolean;
  /** Standard output has none. */
  #path: string | undefined;
  #file: Deno.FsFile | undefined;

  private constructor(path?: string, isDisk = false) {
    this.#path = path;
    this.isDisk = isDisk;
  }

  /** Gives nothing if `output` is a file, a folder or a new name. */
  static async at(output: string): Promise<Outlet | undefined> {
    if (output === "-") return new Outlet();
    if (Deno.build.os === "windows") {
      return WINDOWS_DEVICE.test(output) ? new Outlet(output) : undefined;
    }
    const descriptor = await descriptorAt(output);
    if (descriptor === 1) return new Outlet();
    if (descriptor !== undefined && await isRuntimes(descriptor)) {
      throw new Error(`Cannot write to ${output}: the shell has not opened it`);
    }
    const info = await Deno.stat(output).catch(ignore);
    const isSpecial = info && !info.isFile && !info.isDirectory;
    if (!isSpecial && descriptor === undefined) return undefined;
    return new Outlet(output, info?.isBlockDevice ?? false);
  }

  /** Whether a person reads it. */
  get isTerminal(): boolean {
    return (this.#file ?? Deno.stdout).isTerminal();
  }

  /** Opens it. A named pipe makes this wait for its reader. */
  async open(): Promise<void> {
    const path = this.#path;
    if (path === undefined) return;
    try {
      // A file behind a descriptor keeps its content, which `3>>log` asks for.
      const { isFile } = await Deno.stat(path).catch(() => ({ isFile: false }));
      this.#file = await Deno.open(path, { write: true, append: isFile });
    } catch (error) {
      throw new Error(`Cannot write to ${path}: ${describeError(error)}`);
    }
  }

  /** Writes all of `body`. A terminal gets no control characters. */
  async write(body: ReadableStream<Uint8Array>): Promise<void> {
    const file = this.#file;
    if (file?.isTerminal()) body = ReadableStream.from(asPlainText(body));
    await writeAnswer(new Response(body), file, false);
    if (this.isDisk) await file!.sync();
  }

  /** Closes it, which tells a pipe's reader that nothing more comes. */
  [Symbol.dispose](): void {
    this.#file?.close();
  }
}

/** The descriptor that `path` leads to, as `/dev/stdout` leads to 1. */
async function descriptorAt(path: string): Promise<number | undefined> {
  const { basename, dirname, join, resolve } = process.getBuiltinModule(
    "node:path",
  );
  for (let links = 0; links < MOST_LINKS; links++) {
    const folder = await Deno.realPath(dirname(path)).catch(ignore);
    if (!folder) return;
    const found = DESCRIPTOR.exec(join(folder, basename(path)));
    if (found) return Number(found[1]);
    const next = await Deno.readLink(path).catch(ignore);
    if (!next) return;
    path = resolve(folder, next);
  }
}

/** Whether Deno opened a descriptor for itself, as for its cache. An inherited one is never close-on-exec. */
async function isRuntimes(descriptor: number): Promise<boolean> {
  const info = await Deno.readTextFile(`/proc/self/fdinfo/${descriptor}`).catch(
    ignore,
  );
  const [, flags = "0"] = /^flags:\s*(\d+)/m.exec(info ?? "") ?? [];
  return (parseInt(flags, 8) & LINUX_CLOSE_ON_EXEC) !== 0;
}

async function* asPlainText(
  body: ReadableStream<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const [decoder, encoder] = [new TextDecoder(), new TextEncoder()];
  for await (const chunk of body) {
    const text = decoder.decode(chunk, { stream: true });
    yield encoder.encode(text.replace(/[^\n\t]+/g, printable));
  }
}
