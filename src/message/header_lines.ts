// `Headers` joins the values of a repeated name with commas, which ruins mail's
// `Received` and HTTP's `WWW-Authenticate`. This remembers where lines part.
import { headerLines } from "../multipart/headers/header_block.ts";

type Line = [name: string, value: string];

const repeats = new WeakMap<Headers, Map<string, string[]>>();

/** The lines of a checked header block. */
export function linesOfBlock(block: string): Line[] {
  return headerLines(block).map((line) => {
    const colon = line.indexOf(":");
    return [line.slice(0, colon), line.slice(colon + 1)];
  });
}

/** A copy of `init` that knows its lines. */
export function copyHeaders(init: HeadersInit | undefined): Headers {
  const headers = new Headers(init);
  keepLines(headers, init);
  return headers;
}

/** Notes the lines of `headers`, which was just made from `init`. */
export function keepLines(
  headers: Headers,
  init: HeadersInit | undefined,
): void {
  if (init instanceof Headers && repeats.has(init)) {
    repeats.set(headers, structuredClone(repeats.get(init)!));
  }
  if (!Array.isArray(init)) return;
  const seen = new Set<string>();
  const repeated = new Set<string>();
  const names = init.map(([name]) => String(name).toLowerCase());
  for (const name of names) (seen.has(name) ? repeated : seen).add(name);
  for (const [index, name] of names.entries()) {
    if (repeated.has(name)) record(headers, name).push(tidy(init[index][1]));
  }
}

/** Runs `append`, which adds `value` to header `name`, and notes a new line. */
export function appendLine(
  headers: Headers,
  [name, value]: Line,
  append: () => void,
): void {
  const before = headers.get(name);
  append();
  if (before === null) return;
  const values = record(headers, String(name).toLowerCase());
  if (values.length === 0) values.push(before);
  values.push(tidy(value));
}

/** Forgets the lines of header `name`, which was replaced or removed. */
export function forgetLines(headers: Headers, name: string): void {
  repeats.get(headers)?.delete(String(name).toLowerCase());
}

/** The headers, with a line for each time that a name was given. */
export function linesOf(headers: Headers): Line[] {
  const known = repeats.get(headers);
  return [...headers].flatMap(([name, joined]) => {
    const values = known?.get(name);
    return (values?.join(", ") === joined ? values : [joined])
      .map((value): Line => [name, value]);
  });
}

function record(headers: Headers, name: string): string[] {
  const known = repeats.get(headers) ?? new Map<string, string[]>();
  const values = known.get(name) ?? [];
  repeats.set(headers, known.set(name, values));
  return values;
}

/** A value as `Headers` keeps it. */
function tidy(value: string): string {
  return new Headers({ value }).get("value")!;
}
