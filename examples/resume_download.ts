// Downloads a file. Stop it at any moment and run it again: it goes on.
//   deno run --allow-net --allow-read --allow-write examples/resume_download.ts URL FILE
import { download } from "../mod.ts";

const [url, path] = Deno.args;
const { length, written } = await download(url, path);
console.log(
  `${path} has ${length} bytes, of which this run fetched ${written}`,
);
