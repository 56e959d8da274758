// Our client of the files benchmarks. Its argument is JSON: a `source` to send or
// a `target` for the answer, and options. It prints its time and peak memory.
import { splitFetch } from "../mod.ts";
import { InputFile } from "../src/cli/send/input_file.ts";
import { LazyBlob } from "../src/cli/send/lazy_blob.ts";
import { memoryOf } from "./measure.js";

const { url, source, target, ...options } = JSON.parse(Deno.args[0]);
const start = performance.now();
if (source) {
  const file = new InputFile(source, Deno.openSync(source), console.error);
  const init = { ...options, method: "POST", body: new LazyBlob([file]) };
  const answer = await (await splitFetch(url, init)).text();
  if (answer !== "saved") throw new Error(answer);
} else await Deno.writeFile(target, (await splitFetch(url, options)).body);
const ms = performance.now() - start;
console.log(JSON.stringify({ ms, peak: memoryOf().peak }));
