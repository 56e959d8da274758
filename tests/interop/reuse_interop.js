import { assert, assertEquals } from "@std/assert";
import { download } from "../../mod.ts";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { succeed, tempDir } from "../support/process.js";
import * as servers from "../support/web_servers.js";

const SIZE = 5_000_000;
const NEW = randomBytes(SIZE);
/** More cuts than one request has ranges. */
const OLD = NEW.filter((_, at) => at % 40_000 < 39_993);

for (const [name, launch] of Object.entries(servers)) {
  Deno.test(`a file is updated from ${name}, by an index of zsyncmake`, async () => {
    using dir = tempDir();
    const [file, target] = [dir.path("file.bin"), dir.path("target")];
    await Deno.writeFile(file, NEW);
    await Deno.utime(file, 1e9, 1e9);
    await succeed("zsyncmake", ["-u", "file.bin", "file.bin"], {
      cwd: dir.root,
    });
    await using server = await launch(dir);
    const update = () =>
      download(`${server.url}/file.bin`, target, {
        reuse: [target],
        overwrite: true,
      });

    await Deno.writeFile(target, OLD);
    const { written, reused, notReused } = await update();
    assertBytes(await Deno.readFile(target), NEW);
    assertEquals([written + reused, notReused], [SIZE, undefined]);
    assert(written < SIZE / 10, `${written} bytes were fetched`);

    // One byte changes, and the index still describes the local file.
    // lighttpd's dates are cached or missing, so there only a spot check shows it.
    const at = name === "lighttpd" ? SIZE - 1 : 12_345;
    const next = NEW.with(at, NEW[at] ^ 1);
    await Deno.writeFile(file, next);
    await Deno.utime(`${file}.zsync`, 1e9, 1e9);
    assertEquals((await update()).reused, 0);
    assertBytes(await Deno.readFile(target), next);
  });
}
