// Decides what to ask for next, and what each answer means for the plan.
import { codingOf } from "../../internal/http.ts";
import { ignore } from "../../internal/errors.ts";
import { backOff } from "../../internal/retry.ts";
import { startWatchdog } from "../../internal/time.ts";
import { DownloadError } from "../error.ts";
import {
  encodedError,
  invalidRange,
  type Layout,
  layoutOf,
  statusError,
} from "../layout.ts";
import { formatRange } from "../range_header.ts";
import type { ByteRange } from "../range_set.ts";
import { parseReprDigest } from "./checksum.ts";
import type { Settings } from "./options.ts";
import type { Origin } from "./origin.ts";
import { changedError, saveBody } from "./save_body.ts";
import { divide, firstShare, MOST_RANGES } from "./shares.ts";
import type { Target } from "./target.ts";
import { differs, versionOf } from "./version.ts";
import { withFile } from "./with_file.ts";

/** Thrown when a response has changed the plan, which is no failure. */
const REPLAN = Symbol("replan");
/** What servers answer to a request for more ranges than they will give. */
const REFUSALS = [400, 413, 416, 431, 501];
const RETRIED_CODES = ["incomplete", "stalled", "invalid_range"];

interface Attempt {
  signal: AbortSignal;
  /** Whether no other request is under way, so that this may restart the file. */
  alone: boolean;
  retryAfter?: string | null;
}

/** Fetches all that a target wants. */
export class Transfer {
  #target: Target;
  #origin: Origin;
  #settings: Settings;
  #connections: number;
  #rangesPerRequest = MOST_RANGES;
  /** A file that cannot be put together from ranges is fetched in one piece. */
  #mode: "ranges" | "whole" | "decoded" = "ranges";

  /** The target must be locked. */
  constructor(target: Target, origin: Origin, settings: Settings) {
    this.#target = target;
    this.#origin = origin;
    this.#settings = settings;
    this.#connections = settings.connections;
  }

  /** Resolves when all is saved. Throws `"changed"` if that must start over. */
  async run(): Promise<void> {
    const target = this.#target;
    const { signal } = this.#settings;
    // This runs even if nothing is missing, to learn if the file is the same.
    await this.#persist({ signal, alone: true }, (attempt) => {
      const missing = target.saved.missing(target.wanted);
      return this.#exchange(firstShare(missing), attempt);
    });
    while (true) {
      target.checkWanted();
      const missing = target.saved.missing(target.wanted);
      if (missing.length === 0) return;
      const connections = target.isResumable && this.#mode === "ranges"
        ? this.#connections
        : 1;
      await this.#fetchShares(
        divide(missing, connections, this.#rangesPerRequest),
        connections,
      );
    }
  }

  async #fetchShares(
    shares: ByteRange[][],
    connections: number,
  ): Promise<void> {
    const stop = new AbortController();
    const signal = AbortSignal.any([this.#settings.signal, stop.signal]);
    const queue = shares.values();
    const work = async (): Promise<void> => {
      for (const share of queue) {
        await this.#fetchShare(share, { signal, alone: connections === 1 });
      }
    };
    await Promise.all(Array.from(
      { length: Math.min(connections, shares.length) },
      () => work().catch((error) => stop.abort(error)),
    ));
    if (stop.signal.reason !== REPLAN) signal.throwIfAborted();
  }

  async #fetchShare(share: ByteRange[], base: Attempt): Promise<void> {
    const target = this.#target;
    const missing = (): ByteRange[] => {
      const end = target.wanted.at(-1)?.[1] ?? -1;
      return target.saved.missing(
        share.map(([first, last]) => [first, Math.min(last, end)]),
      );
    };
    while (missing().length > 0) {
      await this.#persist(base, async (attempt) => {
        const before = missing();
        if (before.length === 0) return;
        await this.#exchange(before, attempt);
        if (String(missing()) !== String(before)) return;
        throw invalidRange(
          `it lacks byte ${before[0][0]}, which was asked for`,
        );
      });
    }
  }

  /** Tries `step` until it succeeds, or fails too often without any progress. */
  async #persist(
    base: Attempt,
    step: (attempt: Attempt) => Promise<void>,
  ): Promise<void> {
    const target = this.#target;
    let best = target.saved.size;
    for (let failures = 0;;) {
      const attempt = { ...base };
      try {
        return await step(attempt);
      } catch (error) {
        base.signal.throwIfAborted();
        if (error === REPLAN && (base.alone || this.#connections > 1)) continue;
        if (!isTransient(error)) throw error;
        if (error.code === "invalid_range") this.#rangesPerRequest = 1;
        if (target.isResumable && target.saved.size > best) failures = 0;
        best = Math.max(best, target.saved.size);
        if (
          failures >= this.#settings.retries ||
          !await backOff(failures++, attempt.retryAfter, base.signal)
        ) throw error;
      }
    }
  }

  /** One request for as much of `missing` as fits, under the stall timeout. */
  async #exchange(missing: ByteRange[], attempt: Attempt): Promise<void> {
    const { stallTimeoutMs } = this.#settings;
    const target = this.#target;
    const own = new AbortController();
    const signal = AbortSignal.any([attempt.signal, own.signal]);
    const watchdog = startWatchdog(stallTimeoutMs, () => {
      const message = `The server sent nothing for ${stallTimeoutMs} ms`;
      own.abort(new DownloadError("stalled", message));
    });
    const asked: ByteRange[] = missing.length > 0 ? missing : [[0, 0]];
    const { header, count } = formatRange(asked, this.#rangesPerRequest);
    let response: Response | undefined;
    try {
      response = await this.#origin.get(this.#headersFor(header), signal);
      attempt.retryAfter = response.headers.get("retry-after");
      const layout = await this.#judge(response, count, attempt.alone);
      if (layout.kind === "nothing") return;
      const share = layout.kind === "whole" ? target.wanted : missing;
      const content = { body: response.body, layout };
      await withFile(
        target.dataPath,
        { write: true, create: true },
        (file) => saveBody(content, share, target, file, watchdog.feed),
      );
    } catch (error) {
      signal.throwIfAborted();
      throw error;
    } finally {
      watchdog.stop();
      response?.body?.cancel().catch(ignore);
    }
  }

  #headersFor(range: string): Record<string, string> {
    if (this.#mode === "decoded") return { "accept-encoding": "gzip, br" };
    const identity = { "accept-encoding": "identity" };
    if (this.#mode === "whole") return identity;
    const ifRange = this.#target.remote?.ifRange;
    return { ...identity, range, ...ifRange && { "if-range": ifRange } };
  }

  /** Gives the layout of a response whose body may be saved, or throws. */
  async #judge(
    response: Response,
    rangesAsked: number,
    alone: boolean,
  ): Promise<Layout> {
    const { status, headers } = response;
    const target = this.#target;
    const isPatch = this.#settings.ranges !== undefined;
    const askForFewer = (): symbol => {
      const fewer = Math.ceil(rangesAsked / 10);
      this.#rangesPerRequest = Math.min(this.#rangesPerRequest, fewer);
      return REPLAN;
    };
    const isRanged = this.#mode === "ranges";
    const isMultiple = isRanged && rangesAsked > 1;
    if (isMultiple && REFUSALS.includes(status)) throw askForFewer();

    const layout = layoutOf(response);
    const seen = versionOf(headers, layout.total);
    if (layout.kind === "nothing") {
      const known = target.remote?.length;
      if (status !== 416 || !isRanged) throw statusError(status);
      if (known !== undefined && known !== layout.total) throw changedError();
      if (!isPatch) throw this.#switchTo("whole");
      if (layout.total === undefined) throw statusError(status);
      target.setLength(layout.total);
      target.checkWanted();
      return layout;
    }
    if (!isRanged && layout.kind !== "whole") {
      throw invalidRange("it is partial, though the whole file was asked for");
    }
    const coding = codingOf(headers);
    if (coding && (isPatch || !["gzip", "br"].includes(coding))) {
      throw encodedError(coding, "though none was asked for");
    }
    if (coding && this.#mode !== "decoded") throw this.#switchTo("decoded");

    const isChanged = target.remote !== undefined &&
      differs(target.remote, seen);
    if (isChanged && isRanged) throw changedError();
    if (layout.kind === "whole") {
      if (isMultiple) throw askForFewer();
      if (!alone) throw this.#switchTo(this.#mode);
    }
    // Unless a validator says that it is the same, a whole file replaces all.
    if (
      !target.remote || isChanged ||
      (layout.kind === "whole" && !target.remote.ifRange)
    ) {
      await target.restart(seen);
    }
    if (!coding) target.digest ??= parseReprDigest(headers);
    target.checkWanted();

    const isComplete = layout.kind === "whole" ||
      (layout.kind === "range" && layout.first === 0 &&
        layout.last + 1 === layout.total);
    if (!isPatch && !isComplete && !target.isResumable) {
      throw this.#switchTo("whole");
    }
    return layout;
  }

  /** Goes on with one connection. */
  #switchTo(mode: "ranges" | "whole" | "decoded"): symbol {
    this.#mode = mode;
    this.#connections = 1;
    return REPLAN;
  }
}

function isTransient(error: unknown): error is DownloadError {
  if (!(error instanceof DownloadError)) return false;
  const { code, status = 0 } = error;
  return RETRIED_CODES.includes(code) || status === 408 || status === 429 ||
    (status >= 500 && status !== 501);
}
