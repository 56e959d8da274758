// Tells whether a pipe carries JSON, from its first bytes.
import { concat } from "../../internal/std.ts";
import type { Pipe } from "./inputs.ts";

const SNIFF_BYTES = 65_536;
const STRING = /"(?:[^"\\]|\\.)*(?:"|\\?$)/gs;
/** Punctuation, numbers and literals, of which the last may be cut short. */
const OUTSIDE_STRINGS = /^(?:[\s\d[\]{}:,.+eE-]|true|false|null)*[a-z]{0,4}$/;

/** Looks at the start of `pipe`, and gives all of it back. */
export async function sniffJson(
  pipe: Pipe,
): Promise<{ isJson: boolean; whole: Pipe }> {
  const iterator = pipe[Symbol.asyncIterator]();
  const seen: Uint8Array[] = [];
  let length = 0;
  while (length < SNIFF_BYTES) {
    const { done, value } = await iterator.next();
    if (done) break;
    seen.push(value);
    length += value.length;
  }
  const text = new TextDecoder().decode(concat(seen).subarray(0, SNIFF_BYTES));
  const isJson = /^\s*[[{]/.test(text) &&
    (length < SNIFF_BYTES ? parses(text) : opensOneValue(text));
  async function* whole(): Pipe {
    yield* seen;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { isJson, whole: whole() };
}

function parses(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Whether the first bracket stays open. In a log or JSON Lines it closes, and more follows. */
function opensOneValue(text: string): boolean {
  const bare = text.replace(STRING, "0").trim();
  let depth = 0;
  for (const { 0: bracket, index } of bare.matchAll(/[[\]{}]/g)) {
    depth += "[{".includes(bracket) ? 1 : -1;
    if (depth === 0 && index < bare.length - 1) return false;
  }
  return OUTSIDE_STRINGS.test(bare);
}
