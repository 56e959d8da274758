// A BucketStore has no timers, so the gateway sweeps it.
import { describeError } from "../../internal/errors.ts";
import { setBackgroundTimeout } from "../../internal/time.ts";
import type { BucketStore } from "../../stores/bucket/mod.ts";
import { report } from "../terminal.ts";

/** Sweeps every `intervalMs` until the process exits, which may cut a sweep off. */
export function keepSweeping(store: BucketStore, intervalMs: number): void {
  async function sweep(): Promise<void> {
    await store.sweep().catch((error) =>
      report(`Cannot sweep the bucket: ${describeError(error)}`)
    );
    setBackgroundTimeout(sweep, intervalMs);
  }
  // The random start keeps gateways that began together from sweeping together.
  setBackgroundTimeout(sweep, Math.random() * intervalMs);
}
