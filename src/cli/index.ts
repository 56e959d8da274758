// `piecewise index`
import { describeError, ignore } from "../internal/errors.ts";
import { withFile, writeAll } from "../internal/files.ts";
import { nameBeside } from "../internal/name_beside.ts";
import { printable } from "../internal/printable.ts";
import { formatBytes } from "../internal/std.ts";
import { followLinks, inheritAccess } from "../ranges/download/destination.ts";
import { zsyncIndex } from "../ranges/mod.ts";
import { blockSizeFault } from "../ranges/zsync/parse_index.ts";
import { type Arguments, type Command, UsageError } from "./arguments.ts";
import { interruption, print } from "./terminal.ts";

/** The command. */
export const index: Command = {
  summary: "Write FILE.zsync, so that others fetch only what changed",
  operands: ["FILE"],
  flags: {
    "--url URL": "Where zsync finds the file (default: beside the index)",
    "--block-size SIZE": "A power of two, such as 4KiB (default: by the size)",
    "-q, --quiet": "Show only errors",
  },
  example: "piecewise index world.bin",
  run,
};

async function run(args: Arguments): Promise<void> {
  const [path] = args.operands;
  const [url, blockSize] = [args.text("url"), args.size("block-size")];
  const fault = blockSize && blockSizeFault(blockSize);
  if (fault) throw new UsageError(`--block-size ${fault}: got ${blockSize}`);
  const indexPath = `${path}.zsync`;
  try {
    const before = await stateOf(path);
    const signal = interruption();
    const bytes = await zsyncIndex(path, { url, blockSize, signal });
    if (await stateOf(path) !== before) {
      throw new Error("it changed while it was read");
    }
    await replaceWhole(await followLinks(indexPath), bytes);
    if (args.has("quiet")) return;
    await print(
      `Saved ${printable(indexPath)} (${formatBytes(bytes.length)})\n`,
    );
  } catch (error) {
    if (error instanceof Deno.errors.BrokenPipe) throw error;
    throw new Error(`Cannot index ${path}: ${describeError(error)}`);
  }
}

/** A text that differs once the file has been written to or replaced. */
async function stateOf(path: string): Promise<string> {
  const { isFile, ino, size, mtime } = await Deno.stat(path);
  if (!isFile) throw new Error("it is not a regular file");
  return [ino, size, Number(mtime)].join();
}

/** A server that has `path` in its folder never sees half of the bytes. */
async function replaceWhole(path: string, bytes: Uint8Array): Promise<void> {
  const draft = nameBeside(path);
  try {
    await withFile(draft, { write: true, createNew: true }, async (file) => {
      await writeAll(file, bytes);
      await file.syncData();
    });
    await inheritAccess(draft, path);
    await Deno.rename(draft, path);
  } catch (error) {
    await Deno.remove(draft).catch(ignore);
    throw error;
  }
}
