// Where the answer goes: a file, or a terminal.
import { decodeByteString } from "../../internal/byte_string.ts";
import { ignore } from "../../internal/errors.ts";
import { printable } from "../../internal/printable.ts";
import { print } from "../terminal.ts";
import { noteBuffer } from "./garbage.ts";

/** Opens the file early, so that a bad path fails before the handler runs. Only `begin` empties it. */
export async function openOutput(
  path: string,
): Promise<AsyncDisposable & { begin(): Promise<Deno.FsFile> }> {
  let isOurs = !await Deno.lstat(path).catch(ignore);
  const file = await Deno.open(path, { write: true, create: true });
  return {
    async begin() {
      isOurs = false;
      if ((await file.stat()).isFile) await file.truncate();
      return file;
    },
    async [Symbol.asyncDispose]() {
      file.close();
      if (isOurs) await Deno.remove(path);
    },
  };
}

/** Writes the answer to `file` or standard output, with its head if `include`. */
export async function writeAnswer(
  response: Response,
  file: Deno.FsFile | undefined,
  include: boolean,
): Promise<void> {
  if (include) await print(headOf(response), file);
  if (!file && Deno.stdout.isTerminal()) return await printAsText(response);
  for await (const chunk of response.body ?? []) {
    await print(chunk, file);
    noteBuffer(chunk.length);
  }
}

function headOf({ status, statusText, headers }: Response): string {
  const lines = [
    `HTTP/1.1 ${status} ${statusText}`,
    ...[...headers].map(([name, value]) =>
      `${name}: ${decodeByteString(value)}`
    ),
  ];
  return lines.map((line) => `${printable(line)}\r\n`).join("") + "\r\n";
}

/** Prints the body so that it cannot command a terminal. */
async function printAsText({ body }: Response): Promise<void> {
  let last = "\n";
  for await (last of body?.pipeThrough(new TextDecoderStream()) ?? []) {
    await print(
      last.replace(/\r\n|\r$/g, (end) => end.slice(1)).replace(
        /[^\n\t]+/g,
        printable,
      ),
    );
  }
  if (!last.endsWith("\n")) await print("\n");
}
