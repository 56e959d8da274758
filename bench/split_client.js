// What the split and Redis benchmarks share.
import { splitFetch } from "../mod.ts";
import { assertBytes, join, utf8 } from "../tests/support/bytes.js";
import { startServer } from "../tests/support/process.js";
import { script } from "./measure.js";

export const PROSE =
  "It was a bright morning, and the packets left the harbour one by one.\n";

export const launch = (options = {}) =>
  startServer(script("split_server.js", JSON.stringify(options)));

/** About `size` bytes of `line` repeated. */
export const textOf = (size, line = PROSE) =>
  utf8(line.repeat(Math.floor(size / utf8(line).length)));

/** A contender that posts `body`, reads the answer and later compares it. */
export const echo = (url, body, send = splitFetch, headers) => async () => {
  const response = await send(url, { method: "POST", body, headers });
  const chunks = await Array.fromAsync(response.body);
  return () => assertBytes(join(chunks), body);
};
