// `piecewise parts`
import { readSource } from "../message/source.ts";
import { formatBytes } from "../internal/std.ts";
import { type Arguments, type Command, UsageError } from "./arguments.ts";
import { AlreadyReported } from "./failure.ts";
import { MOST_BYTES } from "./parts/capture.ts";
import { extract } from "./parts/extract.ts";
import type { Outline } from "./parts/outline.ts";
import { readSaved } from "./parts/saved.ts";
import { printable } from "../internal/printable.ts";
import { print, report } from "./terminal.ts";

/** Faults after which every byte is still there. */
const HARMLESS = ["malformed_header", "orphan_continuation"];

/** The command. */
export const parts: Command = {
  summary: "Print a multipart body or a saved message as a tree of parts",
  operands: ["[FILE]"],
  flags: {
    "--json": "Print the tree as JSON, with all headers",
    "--extract DIR": "Save each part's content as a new file in DIR",
    "--boundary TEXT": "The boundary of a bare body (default: found in it)",
  },
  example: "piecewise parts mail.eml --extract attachments",
  run,
};

async function run(args: Arguments): Promise<void> {
  const [dir, boundary] = [args.text("extract"), args.text("boundary")];
  const input = await readInput(args.operands[0] ?? "-");
  const { tree, defects } = await readSaved(input, boundary);
  defects.forEach(report);
  if (dir !== undefined) await extract(tree, dir);
  const lines = args.has("json")
    ? JSON.stringify(
      tree,
      (_, value) => value instanceof Uint8Array ? undefined : value,
      2,
    ).split("\n")
    : [...draw(tree)];
  // The escapes of `printable` are JSON's too.
  await print(lines.map((line) => `${printable(line)}\n`).join(""));
  if (defects.some(({ code }) => !HARMLESS.includes(code))) {
    throw new AlreadyReported();
  }
}

async function readInput(path: string): Promise<Uint8Array> {
  if (path === "-" && Deno.stdin.isTerminal()) {
    throw new UsageError("Name a FILE, or pipe one in");
  }
  const info = path === "-" ? undefined : await Deno.stat(path);
  if (info?.isDirectory) throw new Error(`${path} is a folder`);
  const source = {
    headers: { "content-length": String(info?.size ?? 0) },
    body: (info ? await Deno.open(path) : Deno.stdin).readable,
  };
  const fields = await readSource(source, MOST_BYTES).catch((error) => {
    if (error.code !== "body_too_large") throw error;
    throw new Error("The input is over 1 GiB, which is the most that is read");
  });
  return fields.body;
}

function* draw(node: Outline, branch = "", indent = ""): Generator<string> {
  const { part, startLine, type, name, filename, range, size, file, parts } =
    node;
  yield branch + [
    part,
    startLine,
    type,
    name !== undefined && `name=${name}`,
    filename !== undefined && `"${filename}"`,
    range,
    !parts && formatBytes(size),
    file && `→ ${file}`,
  ].filter(Boolean).join("  ");
  for (const [index, child] of (parts ?? []).entries()) {
    const [fork, line] = index < parts!.length - 1
      ? ["├─ ", "│  "]
      : ["└─ ", "   "];
    yield* draw(child, indent + fork, indent + line);
  }
}
