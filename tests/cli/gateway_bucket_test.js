// `piecewise serve --s3` without Redis. tests/interop has it on a real Ceph.
import { assertEquals } from "@std/assert";
import { cliArgs, cliTest as test } from "../support/cli.js";
import { FAKE_KEY, fakeBucket, s3Error } from "../support/fake_bucket.js";
import { eventually } from "../support/harness.js";
import { serve } from "../support/net.js";
import { startServer } from "../support/process.js";
import { echo } from "../support/split.js";

const env = {
  AWS_REGION: FAKE_KEY.region,
  AWS_ACCESS_KEY_ID: FAKE_KEY.accessKeyId,
  AWS_SECRET_ACCESS_KEY: FAKE_KEY.secretAccessKey,
};

test("--sweep-every outlasts a failure, and deletes only what is left over", async () => {
  using bucket = fakeBucket();
  using upstream = serve(echo);
  bucket.intercept = () => s3Error(403, "AccessDenied");
  await using gateway = await startServer(
    cliArgs(
      ...["serve", "-p", 0, "--upstream", upstream.url],
      ...["--s3", `${bucket.url}/bucket`, "--sweep-every", "20ms"],
    ),
    { env },
  );
  await gateway.printed(/Cannot sweep the bucket: .*AccessDenied/);
  bucket.intercept = undefined;

  const post = async (query, body) =>
    (await fetch(`${gateway.url}/?${query}`, { method: "POST", body })).json();
  const { id } = await post("maxPackets=2", "a");
  // The fake bucket dates an object that was not put to 1970.
  const [live] = [...bucket.objects.keys()].filter((key) =>
    /\/log\//.test(key)
  );
  const leftOver = live.replace(/log\/.*/, "left-over");
  bucket.objects.set(leftOver, new Uint8Array(1));
  await eventually(() => !bucket.objects.has(leftOver));
  assertEquals((await post(`requestId=${id}&packet=1`, "b")).packet, "ab");
  assertEquals((await gateway.kill()).code, 0);
});
