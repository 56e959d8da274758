// Runs the benchmarks: `deno task bench [suite…]`. docs/performance.md has the method.
const SUITES = [
  "split",
  "distance",
  "files",
  "resumable",
  "crowd",
  "browser",
  "multipart",
  "forms",
  "ranges",
  "zsync",
  "uneven",
  "message",
  "redis",
  "bucket",
];

for (const suite of Deno.args.length > 0 ? Deno.args : SUITES) {
  if (!SUITES.includes(suite)) {
    console.error(`Unknown suite ${suite}: choose from ${SUITES.join(", ")}`);
    Deno.exit(2);
  }
  console.log(`\n## ${suite}`);
  await import(`./${suite}.js`);
}
