// What both wrappers start from: the checked options, and the caller of each call.
import { signalOfCut } from "../internal/body_end.ts";
import { ignore } from "../internal/errors.ts";
import { isReadMethod } from "../internal/http.ts";
import { SplitError } from "./error.ts";
import { CREDENTIALS } from "./head.ts";
import type { SplitCaller } from "../stores/contract.ts";
import { canResume, NoRoom } from "../stores/conventions.ts";
import {
  type Context,
  resolveSettings,
  type Settings,
  type SplitRequestsOptions,
} from "./options.ts";

type Handler<Rest extends unknown[]> = (
  request: Request,
  ...rest: Rest
) => Response | Promise<Response>;

type NodeBindings = { incoming?: { readableDidRead?: boolean } } | undefined;

type WorkerContext = { waitUntil?(work: Promise<unknown>): void } | undefined;

/** A handler with its options. */
export class Engine<Rest extends unknown[]> {
  readonly settings: Settings;
  #handler: Handler<Rest>;
  #owner: SplitRequestsOptions<Rest>["owner"];
  #beforeUpload: SplitRequestsOptions<Rest>["beforeUpload"];
  #waitUntil: SplitRequestsOptions<Rest>["waitUntil"];
  #id: string | undefined;

  /** Throws an error that names a bad argument. */
  constructor(handler: Handler<Rest>, options: SplitRequestsOptions<Rest>) {
    if (typeof handler !== "function") {
      throw new TypeError("The handler must be a function");
    }
    this.settings = resolveSettings(options);
    this.#handler = handler;
    this.#owner = options.owner;
    this.#beforeUpload = options.beforeUpload;
    this.#waitUntil = options.waitUntil;
  }

  /** Gathers all that is needed to reply to one call. */
  async contextOf(
    request: Request,
    rest: Rest,
    secret: Pick<SplitCaller, "key" | "keepsAnswer">,
  ): Promise<Context> {
    // The client may cancel while `owner` or the store is at work.
    if (!isReadMethod(request.method)) signalOfCut(request);
    const [settings, handler, owner, beforeUpload] = [
      this.settings,
      this.#handler,
      this.#owner,
      this.#beforeUpload,
    ];
    // `@hono/node-server` passes Node's request in its second argument.
    const wasReadInNode = (rest as NodeBindings[])
      .some((argument) => argument?.incoming?.readableDidRead);
    const { store, rerunsOn } = settings;
    const mayReopen = (rerunsOn || beforeUpload) && store.reopen &&
      canResume(store);
    const caller = {
      owner: owner && await identify(() => owner(request, ...rest), settings),
      path: pathOf(request),
      limits: settings.limits,
      ...mayReopen && { mayReopen },
      ...secret,
    };
    return {
      ...settings,
      // Workers allow no random values while a module loads.
      id: this.#id ??= crypto.randomUUID(),
      caller,
      request,
      wasReadInNode,
      handle: (whole) => handler(whole, ...rest),
      beforeUpload: beforeUpload && ((head) => beforeUpload(head, ...rest)),
      async isOwnedByCredentials() {
        if (!owner) return false;
        // An `owner` that looks up the original `Request` fails on any copy, so
        // a copy with the credentials must first give the caller's name.
        const givesName = async (dropped: string[]): Promise<boolean> =>
          String(await owner(without(dropped, request), ...rest)) ===
            caller.owner;
        return await givesName([]).catch(ignore) === true &&
          !await givesName(CREDENTIALS).catch(ignore);
      },
    };
  }

  /** Words an error for the client. Any error but a `SplitError` is taken for the store's. */
  explain(error: unknown): SplitError {
    if (error instanceof SplitError) return error;
    this.settings.report(error);
    const problem = error instanceof NoRoom ? "has no room" : "is unavailable";
    return new SplitError(`The server's store ${problem}`, { status: 503 });
  }

  /** A serverless host may end a call when its client hangs up, unless `waitUntil` is given its work. */
  outliveClient<T>(work: Promise<T>, rest: Rest): Promise<T> {
    const waitUntil = this.#waitUntil;
    for (const argument of rest as WorkerContext[]) {
      if (typeof argument?.waitUntil === "function") argument.waitUntil(work);
    }
    if (waitUntil) {
      // The work has begun, so a failure here must not cost the client its reply.
      (async () => await waitUntil(work))().catch(this.settings.report);
    }
    return work;
  }
}

/** A server builds the URL from the Host header, which may be anything. */
function pathOf({ url }: Request): string {
  try {
    return new URL(url).pathname;
  } catch {
    throw new SplitError("The request's Host is invalid", { status: 400 });
  }
}

/** A copy of a request's head, without the headers of these `names`. */
function without(names: string[], { url, method, headers }: Request): Request {
  const kept = [...headers].filter(([name]) => !names.includes(name));
  return new Request(url, { method, headers: kept });
}

async function identify(
  owner: () => string | Promise<string>,
  { report }: Settings,
): Promise<string> {
  try {
    // If `owner` returns null for a missing header, such callers share one quota.
    return String(await owner());
  } catch (error) {
    report(error);
    throw new SplitError("The server could not identify the caller", {
      status: 500,
    });
  }
}
