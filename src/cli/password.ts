// Asks for a password. std's prompt writes to standard output, where answers go.
import { printable } from "../internal/printable.ts";

const [CTRL_C, CTRL_D] = ["\x03", "\x04"];

/** Reads a line from the terminal without showing it. */
export function askPassword(user: string): string {
  const say = (text: string): number =>
    Deno.stderr.writeSync(new TextEncoder().encode(text));
  const decoder = new TextDecoder();
  const byte = new Uint8Array(1);
  const typed: string[] = [];
  Deno.stdin.setRaw(true);
  try {
    say(`Password for ${printable(user)}: `);
    while (Deno.stdin.readSync(byte)) {
      const key = decoder.decode(byte, { stream: true });
      if (key === "\r" || key === "\n") return typed.join("");
      if (key === CTRL_C || key === CTRL_D) break;
      if (key === "\x7f" || key === "\b") typed.pop();
      else if (key) typed.push(key);
    }
    throw new Error("Interrupted");
  } finally {
    Deno.stdin.setRaw(false);
    say("\n");
  }
}
