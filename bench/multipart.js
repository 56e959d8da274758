import { MultipartParser } from "../mod.ts";
import { cut, utf8 } from "../tests/support/bytes.js";
import { succeed } from "../tests/support/process.js";
import { MIB, milliseconds, race, report, script } from "./measure.js";

async function oneByteChunks() {
  const feed = (count) => {
    const line = `\r\n--boundary${" ".repeat(60)}x`;
    const bytes = cut(
      utf8(`--boundary\r\n\r\n${line.repeat(count)}\r\n--boundary--`),
      1,
    );
    return () => {
      const ignore = () => {};
      const options = {
        boundary: "boundary",
        onHeader: ignore,
        onBody: ignore,
      };
      const parser = new MultipartParser(options);
      for (const byte of bytes) parser.parse(byte);
      parser.finish();
    };
  };
  const times = await race({ small: feed(500), large: feed(5000) }, {
    rounds: 5,
  });
  report("one-byte chunks: ten times the input", times.large / times.small, {
    detail: milliseconds(times),
  });
}

// A process for each race, so that no parser is compiled for an earlier workload.
for (const workload of [0, 1, 2, 3, 4]) {
  for (const kind of ["core", "stream"]) {
    const args = script("multipart_race.js", workload, kind);
    console.log((await succeed(Deno.execPath(), args)).stdout.trimEnd());
  }
}
await oneByteChunks();
const { stdout } = await succeed(
  Deno.execPath(),
  script("multipart_memory.js"),
);
const [early, late] = JSON.parse(stdout);
report("peak memory after 5 GiB / after 0.5 GiB, slow reader", late / early, {
  detail: `${(early / MIB).toFixed(0)} MiB, then ${
    (late / MIB).toFixed(0)
  } MiB`,
});
