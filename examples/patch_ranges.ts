// Overwrites scattered ranges of a local file with one request's answer.
//   deno run --allow-net --allow-write examples/patch_ranges.ts URL FILE 0-99,500-599
// `download` with `ranges` does the same, and also asks again for what is left out.
import { RangeSaver } from "../mod.ts";

const [url, path, ranges] = Deno.args;
using file = await Deno.open(path, { write: true, create: true });
const saver = new RangeSaver(file, {
  requirePartial: true,
  requireResource: true,
});
await saver.save(await fetch(url, { headers: { range: `bytes=${ranges}` } }));
console.log(`Patched ${saver.ranges.map((range) => range.join("-"))}`);
