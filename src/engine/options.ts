import {
  checkCallback,
  checkChoice,
  checkLimit,
  show,
} from "../internal/check_option.ts";
import { canResume } from "../stores/conventions.ts";
import { MemoryStore } from "../stores/memory_store.ts";
import type {
  SplitCaller,
  SplitLimits,
  SplitStore,
} from "../stores/contract.ts";

/**
 * Options for {@linkcode withSplitRequests}. `Infinity` lifts a limit.
 * A store that keeps bytes outside memory brings larger defaults. A `BucketStore`
 * has no limits on all transfers or on an owner's, and refuses those options.
 */
export interface SplitRequestsOptions<Rest extends unknown[] = unknown[]> {
  /**
   * Most bytes of the answer in one reply. A character is never cut.
   * @default {64_000, or 4_000_000 in a raw reply to a client that asks for one}
   */
  responsePacketSize?: number;
  /**
   * Most bytes in one request, after decompression.
   * @default {268_435_456}
   */
  maxRequestBytes?: number;
  /**
   * Most bytes in one answer, after decompression.
   * @default {268_435_456}
   */
  maxResponseBytes?: number;
  /**
   * Most packets in one request.
   * @default {100_000}
   */
  maxPackets?: number;
  /**
   * Most transfers at once.
   * @default {10_000}
   */
  maxTransfers?: number;
  /**
   * Most bytes over all transfers, with those still arriving and bookkeeping.
   * @default {1_073_741_824}
   */
  maxStoredBytes?: number;
  /**
   * A transfer that makes no progress for this long is dropped. Time spent in
   * the handler does not count.
   * @default {300_000}
   */
  idleTimeoutMs?: number;
  /**
   * A transfer is dropped at this age.
   * @default {3_600_000}
   */
  maxLifetimeMs?: number;
  /** Names the caller, who alone may use a transfer, within a quota. */
  owner?: (request: Request, ...rest: Rest) => string | Promise<string>;
  /**
   * Most transfers of one owner.
   * @default {maxTransfers / 2}
   */
  maxOwnerTransfers?: number;
  /**
   * Most bytes over the transfers of one owner.
   * @default {maxStoredBytes / 2}
   */
  maxOwnerBytes?: number;
  /**
   * `"sequential"` counts from 0, so one caller can guess another's ids.
   * @default {"random"}
   */
  ids?: "random" | "sequential";
  /**
   * Where transfers are kept.
   * @default {new MemoryStore()}
   */
  store?: SplitStore;
  /**
   * Sees each request as the handler will, without its body, before a byte is
   * stored. It has a `Content-Length` if the client told one. A `Response` refuses
   * the request, and so does an error. It is asked again before the handler,
   * unless this wrapper has approved the very request that has arrived.
   */
  beforeUpload?: (
    request: Request,
    ...rest: Rest
  ) => Response | void | Promise<Response | void>;
  /**
   * The statuses by which the handler says that it has done nothing, or a test of
   * its answers of 400 and above. The request then stays stored, and the client's
   * next try runs the handler again.
   * @default {[]}
   */
  rerunOn?:
    | readonly number[]
    | ((answer: Response) => boolean | Promise<boolean>);
  /**
   * Is given the work of each call, so that the host finishes it even if the client
   * hangs up: Next.js's `after`, for one. A host that passes `waitUntil` in an
   * argument of the handler, as Workers do, needs no option.
   */
  waitUntil?: (work: Promise<unknown>) => unknown;
  /**
   * Receives what the handler, a function among these options, or the store threw during a transfer.
   * @default {console.error}
   */
  onError?: (error: unknown) => void;
}

/** The options, checked and with their defaults. */
export interface Settings {
  responsePacketSize: number;
  maxResponseBytes: number;
  maxPackets: number;
  limits: SplitLimits;
  store: SplitStore;
  /** The test that `rerunOn` gives, unless it lists nothing. */
  rerunsOn?: (answer: Response) => boolean | Promise<boolean>;
  /** Calls `onError`, and never throws. */
  report(error: unknown): void;
}

/** All that the server knows while it replies to one call. */
export interface Context extends Settings {
  /** Tells this wrapper from all others, also from itself before a restart. */
  id: string;
  caller: SplitCaller;
  request: Request;
  /** Whether Node's own request had given up bytes before the call began. */
  wasReadInNode: boolean;
  /** Runs the handler, with this call's extra arguments. */
  handle(request: Request): Response | Promise<Response>;
  /** Calls the option of that name, with this call's extra arguments. */
  beforeUpload?(request: Request): Response | void | Promise<Response | void>;
  /** Whether the option `owner` takes this caller's name from its credentials. */
  isOwnedByCredentials(): Promise<boolean>;
}

const MIB = 1024 * 1024;
const TOTALS = [
  "maxTransfers",
  "maxStoredBytes",
  "maxOwnerTransfers",
  "maxOwnerBytes",
] as const;

/** Checks the options and fills in the defaults. */
export function resolveSettings<Rest extends unknown[]>(
  options: SplitRequestsOptions<Rest>,
): Settings {
  const store: SplitStore = options.store ?? new MemoryStore();
  if (typeof store.admit !== "function") {
    throw new TypeError("Option store must be a SplitStore");
  }
  const larger: Record<string, number | undefined> = store.defaultLimits ?? {};
  const limit = (name: keyof typeof options, fallback: number): number =>
    checkLimit(name, options[name] ?? larger[name] ?? fallback);
  const keepsTotals = store.keepsTotals ?? true;
  if (!keepsTotals) refuseTotals(options);
  const maxTransfers = limit("maxTransfers", keepsTotals ? 10_000 : Infinity);
  const maxStoredBytes = limit(
    "maxStoredBytes",
    keepsTotals ? 1024 * MIB : Infinity,
  );
  const onError = checkCallback("onError", options.onError) ?? console.error;
  checkCallback("owner", options.owner);
  checkCallback("beforeUpload", options.beforeUpload);
  checkCallback("waitUntil", options.waitUntil);
  return {
    responsePacketSize: limit("responsePacketSize", 64_000),
    maxResponseBytes: limit("maxResponseBytes", 256 * MIB),
    maxPackets: limit("maxPackets", 100_000),
    limits: {
      maxRequestBytes: limit("maxRequestBytes", 256 * MIB),
      maxTransfers,
      maxStoredBytes,
      maxOwnerTransfers: limit(
        "maxOwnerTransfers",
        Math.ceil(maxTransfers / 2),
      ),
      maxOwnerBytes: limit("maxOwnerBytes", Math.ceil(maxStoredBytes / 2)),
      idleTimeoutMs: limit("idleTimeoutMs", 300_000),
      maxLifetimeMs: limit("maxLifetimeMs", 3_600_000),
      ids: checkChoice("ids", options.ids ?? "random", [
        "random",
        "sequential",
      ]),
    },
    store,
    rerunsOn: resolveRerunOn(options.rerunOn ?? [], store),
    report(error: unknown): void {
      Promise.resolve(error).then(onError).catch(console.error);
    },
  };
}

/** Throws for an option that a store without totals could only ignore. */
function refuseTotals(
  options: Pick<SplitRequestsOptions, typeof TOTALS[number] | "ids">,
): void {
  const name = options.ids === "sequential"
    ? 'ids: "sequential"'
    : TOTALS.find((name) => (options[name] ?? Infinity) !== Infinity);
  if (name === undefined) return;
  throw new TypeError(
    `Option ${name} needs a store that counts all its transfers, and this one does not`,
  );
}

function resolveRerunOn(
  rerunOn: NonNullable<SplitRequestsOptions["rerunOn"]>,
  store: SplitStore,
): Settings["rerunsOn"] {
  const isTest = typeof rerunOn === "function";
  const isFailure = (status: number): boolean =>
    Number.isInteger(status) && status >= 400 && status <= 599;
  if (!isTest && !(Array.isArray(rerunOn) && rerunOn.every(isFailure))) {
    throw new TypeError(
      `Option rerunOn must list statuses from 400 to 599: got ${show(rerunOn)}`,
    );
  }
  if (!isTest && rerunOn.length === 0) return undefined;
  if (!(store.readAll && store.reopen && canResume(store))) {
    throw new TypeError(
      "Option rerunOn needs a store with the steps readAll, reopen, inspect, takeOver and seal",
    );
  }
  if (!isTest) return ({ status }) => rerunOn.includes(status);
  // A test such as `!answer.ok` must not repeat a run that saved the file and redirected.
  return (answer) => isFailure(answer.status) && rerunOn(answer);
}
