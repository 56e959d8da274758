import { FileStore } from "../../mod.ts";
import { testWith } from "../support/harness.js";
import { tempDir } from "../support/process.js";
import { storeContract } from "./store_contract.js";

const test = testWith("net", "read", "write");

storeContract((name, body) =>
  test(`FileStore ${name}`, async () => {
    using dir = tempDir();
    await using store = new FileStore({ dir: dir.root });
    await body(store);
  })
);
