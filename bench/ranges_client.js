// Saves a URL into a file with `saver` or `download`, and prints its peak memory.
import { download, RangeSaver } from "../mod.ts";
import { memoryOf } from "./measure.js";

const [tool, url, path, ...mirrors] = Deno.args;
if (tool === "download") await download(url, path, { mirrors });
else {
  using file = await Deno.open(path, { write: true, createNew: true });
  await new RangeSaver(file).save(await fetch(url));
}
console.log(memoryOf().peak);
