// Buckets on a real Ceph, which is started once for all test files of a process.
import { text } from "./bytes.js";
import { inProject, succeed } from "./process.js";

export const CEPH_KEYS = {
  region: "us-east-1",
  accessKeyId: "piecewise",
  secretAccessKey: "only-for-tests",
};

/** The same keys, as `piecewise serve` reads them. */
export const CEPH_ENV = {
  AWS_REGION: CEPH_KEYS.region,
  AWS_ACCESS_KEY_ID: CEPH_KEYS.accessKeyId,
  AWS_SECRET_ACCESS_KEY: CEPH_KEYS.secretAccessKey,
  AWS_SESSION_TOKEN: "",
};

/** Test files share no memory, but they do share the environment. */
const URL_VARIABLE = "PIECEWISE_TEST_CEPH";

async function startCeph() {
  const server = new Deno.Command(Deno.execPath(), {
    args: ["run", "--allow-all", inProject("tests/support/ceph_server.js")],
    stdin: "null",
    stdout: "piped",
    // The server must outlive this test file, and a Ctrl-C, to clean up.
    detached: true,
  }).spawn();
  for await (const line of server.stdout) {
    server.unref();
    return text(line).trim();
  }
  throw new Error(
    "Ceph did not start. It needs radosgw, ceph-mon and ceph-osd",
  );
}

/** Signs with curl, so that what a test sees does not depend on `S3Bodies`. */
async function callS3(method, url) {
  const { region, accessKeyId, secretAccessKey } = CEPH_KEYS;
  const { stdout } = await succeed("curl", [
    ...["-fsS", "--noproxy", "*", "-X", method, url],
    ...["--aws-sigv4", `aws:amz:${region}:s3`],
    ...["--user", `${accessKeyId}:${secretAccessKey}`],
    ...["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"],
  ]);
  return stdout;
}

/** Makes an empty bucket. The `options` of `S3Bodies` reach a prefix in it. */
export async function cephBucket() {
  const endpoint = Deno.env.get(URL_VARIABLE) ?? await startCeph();
  Deno.env.set(URL_VARIABLE, endpoint);
  const name = crypto.randomUUID();
  const url = `${endpoint}/${name}`;
  await callS3("PUT", url);
  return {
    endpoint,
    name,
    options: { url: `${url}/some prefix`, ...CEPH_KEYS },
    /** Gives the first thousand keys. */
    keys: async () =>
      [...(await callS3("GET", url)).matchAll(/<Key>(.*?)</g)]
        .map(([, key]) => key),
  };
}
