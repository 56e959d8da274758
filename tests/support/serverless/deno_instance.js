// An instance for `deno serve`. The variable SETTINGS has a `witness`, and a `dir` or `s3`.
import { S3Bodies } from "../../../src/split/s3/mod.ts";
import { FileBodies } from "../../../src/stores/bucket/mod.ts";
import { app } from "./app.js";

const { witness, dir, s3 } = JSON.parse(Deno.env.get("SETTINGS"));

export default {
  fetch: app(dir ? new FileBodies({ dir }) : new S3Bodies(s3), witness),
};
