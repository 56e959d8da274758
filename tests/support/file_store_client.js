// A client for tests that kill it. Its argument is JSON. It prints its progress
// in quarters, and saves the answer as it comes.
import { SplitError, splitFetch } from "../../mod.ts";

const { url, source, target, asStream, ...options } = JSON.parse(Deno.args[0]);
const { size } = Deno.statSync(source);

function onProgress({ phase, bytes, packets, totalPackets }) {
  const share = phase === "upload" ? bytes / size : packets / totalPackets;
  console.log(phase, Math.floor(share * 4));
}

try {
  const response = await splitFetch(url, {
    ...options,
    method: "POST",
    body: asStream ? Deno.openSync(source).readable : Deno.readFileSync(source),
    onProgress,
  });
  await Deno.writeFile(target, response.body);
} catch (error) {
  if (!(error instanceof SplitError)) throw error;
  console.log(`failed: ${error.message}`);
  Deno.exit(3);
}
