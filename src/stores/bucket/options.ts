import { checkInteger, show } from "../../internal/check_option.ts";
import type { BucketBodies } from "../bodies/contract.ts";

/** Options for {@linkcode BucketStore}. */
export interface BucketStoreOptions {
  /** The bucket: an `S3Bodies`, an `R2Bodies`, a `FileBodies`, or your own. */
  bodies: BucketBodies;
  /**
   * Starts the name of every object. Stores with the same prefix share their transfers.
   * @default {"piecewise/"}
   */
  prefix?: string;
  /**
   * A run whose instance has been silent for this long counts as interrupted.
   * @default {30_000}
   */
  leaseMs?: number;
  /**
   * How often a running handler, or a packet that is still arriving, tells the
   * bucket so and learns whether its transfer has ended. At most half of `leaseMs`.
   * @default {leaseMs / 4}
   */
  refreshMs?: number;
}

const METHODS = ["put", "create", "get", "list", "delete"] as const;

/** Checks the options and fills in the defaults. */
export function resolveOptions(
  options: BucketStoreOptions,
): Required<BucketStoreOptions> {
  const { bodies, prefix = "piecewise/" } = options ?? {};
  if (METHODS.some((name) => typeof bodies?.[name] !== "function")) {
    throw new TypeError(
      `Option bodies must have the methods ${METHODS.join(", ")}`,
    );
  }
  if (
    typeof prefix !== "string" ||
    !/^([\w-][\w.-]*\/)*([\w-][\w.-]*)?$/.test(prefix)
  ) {
    throw new TypeError(
      `Option prefix must be a relative path of A-Z a-z 0-9 . _ -: got ${
        show(prefix)
      }`,
    );
  }
  const leaseMs = checkInteger("leaseMs", options.leaseMs ?? 30_000, 1);
  const { refreshMs = leaseMs / 4 } = options;
  if (
    typeof refreshMs !== "number" ||
    !(refreshMs >= 0 && refreshMs <= leaseMs / 2)
  ) {
    throw new RangeError(
      `Option refreshMs must be from 0 to half of leaseMs: got ${
        show(refreshMs)
      }`,
    );
  }
  return { bodies, prefix, leaseMs, refreshMs };
}
