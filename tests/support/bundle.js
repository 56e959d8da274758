import { inProject, succeed } from "./process.js";

/** The client as one script, for a page to import. */
export async function bundleClient() {
  const entry = inProject("src/split/client/split_fetch.ts");
  const args = ["bundle", "--quiet", "--platform=browser", entry];
  return (await succeed(Deno.execPath(), args)).stdout;
}
