// Output in which a peer's text stays text, and signals that stop a command.
import { describeError } from "../internal/errors.ts";
import { writeAll } from "../internal/files.ts";
import { printable } from "../internal/printable.ts";

const encoder = new TextEncoder();

/** Writes a fault to standard error, on one line. */
export function report(error: unknown): void {
  console.error("%s", `piecewise: ${printable(describeError(error))}`);
}

/** Writes all of `data`, to standard output unless given a file. */
export async function print(
  data: string | Uint8Array,
  file: Pick<Deno.FsFile, "write"> = Deno.stdout,
): Promise<void> {
  await writeAll(file, typeof data === "string" ? encoder.encode(data) : data);
}

/** Gives a signal that the first Ctrl-C or SIGTERM aborts. A second one exits. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  const names = Deno.build.os === "windows"
    ? ["SIGINT"]
    : ["SIGINT", "SIGTERM"];
  let firstAt = Infinity;
  for (const name of names) {
    Deno.addSignalListener(name as Deno.Signal, () => {
      // `deno task` and `npx` pass a Ctrl-C on, so one key can arrive twice.
      if (Date.now() - firstAt > 500) Deno.exit(1);
      firstAt = Math.min(firstAt, Date.now());
      controller.abort(new Error("Interrupted"));
    });
  }
  return controller.signal;
}
