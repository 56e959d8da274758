// s3rver on loopback, with one bucket in the folder that the argument names.
import S3rver from "s3rver";

const { port } = await new S3rver({
  address: "127.0.0.1",
  port: 0,
  silent: true,
  directory: Deno.args[0],
  configureBuckets: [{ name: "bucket" }],
}).run();
console.log(`http://127.0.0.1:${port}`);
