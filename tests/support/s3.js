import { inProject, startServer, tempDir } from "./process.js";

export const CREDENTIALS = {
  region: "us-east-1",
  accessKeyId: "S3RVER",
  secretAccessKey: "S3RVER",
};

export { fakeBucket, s3Error } from "./fake_bucket.js";

/** npm's s3rver in a process of its own, with the `options` that reach its bucket. */
export async function s3rver() {
  const dir = tempDir();
  const server = await startServer([
    "run",
    "--allow-all",
    inProject("tests/support/s3_server.js"),
    dir.root,
  ]);
  const url = `${server.url}/bucket`;
  return {
    options: { url: `${url}/some prefix`, ...CREDENTIALS },
    keys: async () =>
      [...(await (await fetch(url)).text()).matchAll(/<Key>(.*?)</g)].map((
        [, key],
      ) => key),
    async [Symbol.asyncDispose]() {
      await server.kill("SIGKILL");
      dir[Symbol.dispose]();
    },
  };
}
