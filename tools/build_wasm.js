// Embeds each .wat file in a TypeScript module beside it, so that loading it
// needs no permission. With --check, only says whether the modules are current.
import loadWabt from "wabt";

const SOURCES = [
  "src/multipart/parse/scan.wat",
  "src/ranges/zsync/four_blocks.wat",
  "src/ranges/zsync/slide.wat",
  "src/split/wire/json_string.wat",
];

const wabt = await loadWabt();
for (const source of SOURCES) {
  const module = wabt.parseWat(source, await Deno.readTextFile(source));
  module.validate();
  const base64 = module.toBinary({}).buffer.toBase64();
  const code = `// Made from ${source} by \`deno task build:wasm\`.

/** The compiled module, as base64. */
export const WASM =
  "${base64}";
`;
  const target = source.replace(/\.wat$/, "_wasm.ts");
  if (!Deno.args.includes("--check")) await Deno.writeTextFile(target, code);
  else if (await Deno.readTextFile(target) !== code) {
    console.error(`${target} is out of date: run deno task build:wasm`);
    Deno.exitCode = 1;
  }
}
