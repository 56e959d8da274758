import { FileBodies } from "../../src/stores/bodies/folder.ts";
import { fakeBucket } from "../support/fake_bucket.js";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { checkBodiesContract } from "./bodies_contract.js";

const test = testWith("net", "read", "write");

test("S3Bodies keeps the contract", async () => {
  using bucket = fakeBucket();
  bucket.pageSize = 3;
  await checkBodiesContract(bucket.bodies);
});

test("FileBodies keeps the contract", async () => {
  using dir = tempDir();
  await checkBodiesContract(new FileBodies({ dir: `${dir.root}/new/folder` }));
});
