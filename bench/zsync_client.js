// Runs `index FILE INDEX` or `get URL FILE OLD`, and prints its peak memory.
import { download, zsyncIndex } from "../mod.ts";
import { memoryOf } from "./measure.js";

const [job, source, path, old] = Deno.args;
if (job === "index") await Deno.writeFile(path, await zsyncIndex(source));
else {
  const { notReused } = await download(source, path, { reuse: [old] });
  if (notReused) console.error(notReused);
}
console.log(memoryOf().peak);
