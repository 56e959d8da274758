// Opens the store that the flags ask for, and loads no other.
import { describeError } from "../../internal/errors.ts";
import { FileStore, type SplitStore } from "../../split/mod.ts";
import type { S3Bodies } from "../../split/s3/mod.ts";
import { type Arguments, httpUrl, UsageError } from "../arguments.ts";
import { keepSweeping } from "./sweep.ts";

const TOTALS = [
  "max-transfers",
  "max-stored-bytes",
  "max-owner-transfers",
  "max-owner-bytes",
];
const HOUR_MS = 3_600_000;

/**
 * Gives a store that outlives the process, or nothing if none is asked for.
 * Disposing `stack` closes it.
 */
export async function openLastingStore(
  args: Arguments,
  stack: AsyncDisposableStack,
): Promise<SplitStore | undefined> {
  const [dir, url, bucket] = ["store-dir", "redis", "s3"]
    .map((name) => args.text(name));
  if (dir && (url || bucket)) {
    throw new UsageError(
      `Give either --store-dir or --${url ? "redis" : "s3"}`,
    );
  }
  if (args.text("s3-region") && !bucket) {
    throw new UsageError("--s3-region needs --s3");
  }
  if (bucket && !url) return openBucketStore(bucket, args);
  if (args.text("sweep-every")) {
    throw new UsageError("--sweep-every is only for --s3 without --redis");
  }
  if (dir) return stack.use(new FileStore({ dir }));
  if (!url) return undefined;
  const bodies = bucket
    ? await openBucket(bucket, args.text("s3-region"))
    : undefined;
  const { RedisStore } = await import("../../split/redis/mod.ts");
  return stack.use(
    namingFlag("--redis", () => new RedisStore({ url, bodies })),
  );
}

async function openBucketStore(
  url: string,
  args: Arguments,
): Promise<SplitStore> {
  const total = TOTALS.find((flag) => args.text(flag));
  if (total) {
    throw new UsageError(
      `--${total} needs --redis beside --s3, since a bucket keeps no totals`,
    );
  }
  const sweepEveryMs = args.time("sweep-every", 0) ?? HOUR_MS;
  const bodies = await openBucket(url, args.text("s3-region"));
  const { BucketStore } = await import("../../stores/bucket/mod.ts");
  const store = new BucketStore({ bodies });
  if (sweepEveryMs > 0) keepSweeping(store, sweepEveryMs);
  return store;
}

async function openBucket(url: string, region?: string): Promise<S3Bodies> {
  const options = {
    url: httpUrl(url, "--s3").href,
    region: region ?? variable("AWS_REGION") ??
      variable("AWS_DEFAULT_REGION") ?? lacking("--s3-region or AWS_REGION"),
    accessKeyId: secret("AWS_ACCESS_KEY_ID"),
    secretAccessKey: secret("AWS_SECRET_ACCESS_KEY"),
    sessionToken: variable("AWS_SESSION_TOKEN"),
  };
  const { S3Bodies } = await import("../../split/s3/mod.ts");
  return namingFlag("--s3", () => new S3Bodies(options));
}

/** A value that was read from a file often ends in a line break. */
function variable(name: string): string | undefined {
  return Deno.env.get(name)?.trim() || undefined;
}

function secret(name: string): string {
  return variable(name) ?? lacking(`the variable ${name}`);
}

function lacking(what: string): never {
  throw new UsageError(`--s3 needs ${what}`);
}

function namingFlag<T>(flag: string, open: () => T): T {
  try {
    return open();
  } catch (error) {
    throw new UsageError(describeError(error).replace("Option url", flag));
  }
}
