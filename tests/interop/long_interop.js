// Runs in full the files that `deno task test` shortens with `casesOf` or `longTest`.
import { runInFull } from "../support/cases.js";

runInFull();
await import("../engine/codings_test.js");
await import("../engine/other_sites_test.js");
await import("../message/tree_test.js");
await import("../multipart/form/form_test.js");
await import("../multipart/parse/properties_test.js");
await import("../multipart/parse/transfer_decoder_test.js");
await import("../split/changed_packets_test.js");
await import("../split/client_test.js");
await import("../split/properties_test.js");
await import("../split/sizes_test.js");
await import("../stores/file_store_edits_test.js");
await import("../stores/file_store_faults_test.js");
await import("../stores/file_store_layout_test.js");
await import("../stores/file_store_test.js");
// Luau itself needs WebAssembly, and CI runs this file without it too.
if (globalThis.WebAssembly) {
  await import("../roblox/client_test.js");
  await import("../roblox/faults_test.js");
}
