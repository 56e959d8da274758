// Runs the real Luau client in real Luau, beside the stand-in in roblox.luau.
import { compress, cut, join, text, utf8 } from "./bytes.js";
import { inProject } from "./process.js";

let runs = 0;

/** Luau that posts `input` and returns the answer's body. */
export const post = ({ url }, options = "", fields = "") =>
  `return Piecewise.request(
    { Url = "${url}", Method = "POST", Body = input, ${fields} }, { ${options} }).Body`;

/** A `fetch` that notes each call in its `calls`. */
export function logged(send = fetch) {
  const calls = [];
  const log = (url, init) => send(url, init, calls.push({ url, ...init }));
  return Object.assign(log, { calls });
}

/**
 * Runs Luau `code`, which sees `Piecewise` and the bytes `input`, and gives the
 * string that it returns as bytes. An error in Luau is thrown. `fetch` makes the
 * calls, and what it throws is thrown by `RequestAsync`. `client` is the module's path.
 */
export async function runLuau(
  code,
  {
    input = utf8(""),
    fetch = globalThis.fetch,
    client = inProject("src/roblox/Piecewise.luau"),
  } = {},
) {
  // With the engine's own stack switching, `pcall` does not work.
  delete WebAssembly.Suspending;
  await import("luau-web");
  // Each copy of the module has one small heap, whose states cannot be freed safely.
  const { LuauState } = await import(
    `${import.meta.resolve("luau-web")}?${runs++}`
  );
  const [given, waiting] = [[], []];
  const received = () => join(given.splice(0));
  const offer = (bytes) =>
    waiting.push(...cut(bytes, 20_000).map((piece) => piece.toHex()), "end");
  const host = {
    put: (hex) => void given.push(Uint8Array.fromHex(hex)),
    get: () => waiting.shift(),
    guid: () => crypto.randomUUID().toUpperCase(),
    fromBase64: () => void offer(Uint8Array.fromBase64(text(received()))),
    async fetch(method, url, lines, gzip) {
      const headers = lines.split("\n").filter(Boolean).map((line) =>
        line.split(/:(.*)/, 2)
      );
      const [head, body] = await request(fetch, url, {
        method,
        headers,
        body: received(),
      }, gzip)
        .catch((error) => [{ Error: error.message }, utf8("")]);
      offer(utf8(JSON.stringify(head)));
      offer(body);
    },
  };
  offer(input);
  const state = await LuauState.createAsync();
  const load = (source, name) => state.loadstring(source, name, true);
  const file = (path) => load(Deno.readTextFileSync(path), path);
  const [ok] = await file(inProject("tests/support/roblox.luau"))(
    host,
    file(client),
    load(code, "test"),
  );
  if (!ok) throw new Error(text(received()));
  return received();
}

async function request(fetch, url, init, gzip) {
  const packed = gzip && await compress(init.body);
  if (packed && packed.length < init.body.length) {
    init.headers.push(["content-encoding", "gzip"]);
    init.body = packed;
  }
  if (init.body.length === 0) delete init.body;
  const response = await fetch(url, init);
  return [{
    Success: response.ok,
    StatusCode: response.status,
    StatusMessage: response.statusText,
    Headers: Object.fromEntries(response.headers),
  }, await response.bytes()];
}
