// Opens what a body is made of, and closes it all at the end.
import { UsageError } from "../arguments.ts";
import { InputFile } from "./input_file.ts";

/** Bytes that can be read only once. */
export type Pipe = AsyncIterable<Uint8Array>;

/** Files under /proc and /sys state a size of 0 or of one page, whatever they hold. */
const PAGE_SIZES = [0, 4096, 16_384, 65_536];

export class Inputs implements Disposable {
  /** Where each file is, as an absolute path. */
  readonly paths: string[] = [];
  /** Whether any input can be read only once. */
  hasPipe = false;
  #files: Deno.FsFile[] = [];
  #faults = new AbortController();
  #isStdinTaken = false;

  /** Aborts when a file changes, or cannot be read. */
  get signal(): AbortSignal {
    return this.#faults.signal;
  }

  /** Opens a file, or standard input for `-`. */
  async open(path: string): Promise<InputFile | Pipe> {
    if (path === "-") return this.#stdin();
    const file = await Deno.open(path);
    this.#files.push(file);
    const { isDirectory, isFile, size, blocks } = await file.stat();
    if (isDirectory) throw new Error(`${path} is a folder`);
    if (!isFile || (!blocks && PAGE_SIZES.includes(size))) {
      this.hasPipe = true;
      return file.readable;
    }
    this.paths.push(await Deno.realPath(path).catch(() => path));
    return new InputFile(path, file, (error) => this.#faults.abort(error));
  }

  [Symbol.dispose](): void {
    for (const file of this.#files) file[Symbol.dispose]();
  }

  #stdin(): Pipe {
    if (this.#isStdinTaken) {
      throw new UsageError("Standard input can be read only once");
    }
    this.#isStdinTaken = this.hasPipe = true;
    if (Deno.stdin.isTerminal()) console.error("Type the body, then Ctrl-D");
    return Deno.stdin.readable;
  }
}
