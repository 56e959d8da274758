// `piecewise serve`
import { show } from "../internal/check_option.ts";
import { isHeaderName } from "../multipart/headers/header_block.ts";
import { withResumableUploads } from "../resumable/mod.ts";
import {
  MemoryStore,
  type SplitRequestsOptions,
  withSplitRequests,
} from "../split/mod.ts";
import {
  type Arguments,
  type Command,
  httpUrl,
  UsageError,
} from "./arguments.ts";
import { Backend, type BackendOptions } from "./serve/backend.ts";
import { forStandalone, screenBy } from "./serve/before_upload.ts";
import { corsFor } from "./serve/cors.ts";
import { folderHandler } from "./serve/folder.ts";
import { gatewayHandler, type Screen } from "./serve/gateway.ts";
import { type Handler, type Info, listen } from "./serve/listen.ts";
import { refuseDroppedBody } from "./serve/malformed.ts";
import { publicUrlFor } from "./serve/public_url.ts";
import { rerunOnFor } from "./serve/rerun.ts";
import { openLastingStore } from "./serve/store.ts";
import { interruption, report } from "./terminal.ts";

/** The command. */
export const serve: Command = {
  summary: "Give split requests to a backend, or serve a folder with ranges",
  operands: [],
  flags: {
    "--upstream URL": "Pass whole requests to this backend",
    "--dir DIR": "Or serve the files in this folder",
    "--host HOST": "Listen here (default 127.0.0.1)",
    "-p, --port PORT": "Listen on this port (default 8080)",
    "--resumable": "Take uploads by tus and the IETF's draft too",
    "--max-append-bytes SIZE": "Per request of such an upload (default: any)",
    "--public-url URL": "Where the clients of such uploads reach this server",
    "--before-upload URL": "Let an upload in only if this URL answers 2xx",
    "--rerun-on STATUSES": "Keep a request that gets one of these, as 503,429",
    "--cors ORIGIN":
      'Let pages of this origin call, or of "*". May be repeated',
    "--store-dir DIR": "Keep transfers on disk, across restarts",
    "--redis URL": "Or share them with other servers",
    "--s3 URL": "Share them, or Redis's bytes, in a bucket, by the AWS_* keys",
    "--s3-region REGION": "The bucket's region (default $AWS_REGION)",
    "--sweep-every TIME": "Clear a bucket without Redis (default 1h; 0: never)",
    "--upstream-timeout TIME": "Give up on a silent backend (default: never)",
    "--keep-host": "Give the backend the client's Host header",
    "--trust-proxy": "Believe the forwarding headers of a proxy",
    "--owner HEADER": 'Give a quota by a header, or by "address"',
    "--response-packet-size SIZE": "Per packet of an answer (default 64kB)",
    "--max-request-bytes SIZE":
      "Per request (default 256MiB; 64GiB on disk or S3)",
    "--max-response-bytes SIZE":
      "Per answer (default 256MiB; 64GiB on disk or S3)",
    "--max-packets N": "Per request (default 100000)",
    "--max-transfers N": "At once (default 10000; not with --s3 alone)",
    "--max-stored-bytes SIZE":
      "In all (default 1GiB; 80% of free disk; 1TiB on Redis and S3)",
    "--max-owner-transfers N": "Per owner (default: half the total)",
    "--max-owner-bytes SIZE": "Per owner (default: half the total)",
    "--idle-timeout TIME":
      "Drop an idle transfer (default 5m; 24h on disk or S3)",
    "--max-lifetime TIME": "Drop any transfer (default 1h; 7d on disk or S3)",
    "--drain-timeout TIME": "Most time to drain on SIGTERM (default 30s)",
  },
  example: "piecewise serve --upstream http://127.0.0.1:3000 --port 8080",
  run,
};

async function run(args: Arguments): Promise<void> {
  const options: SplitRequestsOptions<[Info]> = {
    responsePacketSize: args.size("response-packet-size"),
    maxRequestBytes: args.size("max-request-bytes"),
    maxResponseBytes: args.size("max-response-bytes"),
    maxPackets: args.count("max-packets"),
    maxTransfers: args.count("max-transfers"),
    maxStoredBytes: args.size("max-stored-bytes"),
    maxOwnerTransfers: args.count("max-owner-transfers"),
    maxOwnerBytes: args.size("max-owner-bytes"),
    idleTimeoutMs: args.time("idle-timeout"),
    maxLifetimeMs: args.time("max-lifetime"),
    owner: ownerBy(args.text("owner")),
    onError: report,
  };
  if (!options.owner && (options.maxOwnerBytes ?? options.maxOwnerTransfers)) {
    throw new UsageError("A limit per owner needs --owner");
  }
  const takesUploads = args.has("resumable");
  const maxAppendBytes = args.size("max-append-bytes");
  if (!takesUploads) {
    refuseWithout("resumable", ["max-append-bytes", "public-url"], args);
  }
  const publicUrl = publicUrlFor(
    args.text("public-url"),
    args.has("trust-proxy"),
  );
  const listening = {
    takesUploads,
    wrap: corsFor(args.all("cors")),
    hostname: args.text("host") ?? "127.0.0.1",
    port: args.count("port", 0, 65_535) ?? 8080,
    drainTimeoutMs: args.time("drain-timeout") ?? 30_000,
  };
  const backend = backendFor(args);
  const screen = screenFor(args);
  if (backend) {
    options.beforeUpload = screen;
    options.rerunOn = rerunOnFor(args.all("rerun-on"));
  } else if (takesUploads) throw new UsageError("--resumable needs --upstream");
  else refuseWithout("upstream", ["before-upload", "rerun-on"], args);
  const whole = backend
    ? gatewayHandler(backend, screen && forStandalone(screen))
    : await folderHandler(args.text("dir")!);
  await using stack = new AsyncDisposableStack();
  const lasting = await openLastingStore(args, stack);
  const store = lasting ?? new MemoryStore();
  const inner = takesUploads
    ? withResumableUploads(whole, {
      ...options,
      store,
      maxAppendBytes,
      publicUrl,
    })
    : whole;
  const split = withSplitRequests(inner, { ...options, store });
  const stopping = interruption();
  const handler: Handler = async (request, info) => {
    const refusal = backend && refuseDroppedBody(request);
    if (refusal) return refusal;
    if (!backend || !asksForWebSocket(request)) return split(request, info);
    const { passWebSocket } = await import("./serve/web_socket.ts");
    return passWebSocket(backend, request, info, stopping);
  };
  await listen(handler, {
    ...listening,
    stopping,
    // Stored transfers go on after a restart, or at another server.
    holdsTransfers: async () => !lasting && (await store.usage()).transfers > 0,
  });
}

/** Gives nothing if a folder is to be served. */
function backendFor(args: Arguments): Backend | undefined {
  const [upstream, dir] = [args.text("upstream"), args.text("dir")];
  const options = backendOptions(args);
  if (dir && !upstream) {
    if (!options.keepsHost && !options.timeoutMs) return undefined;
    throw new UsageError("--keep-host and --upstream-timeout need --upstream");
  }
  if (dir || !upstream) throw new UsageError("Give either --upstream or --dir");
  const url = httpUrl(upstream, "--upstream");
  if (url.search || url.username || url.password) {
    throw new UsageError("--upstream must have no query and no credentials");
  }
  return new Backend(url, options);
}

function screenFor(args: Arguments): Screen | undefined {
  const given = args.text("before-upload");
  if (given === undefined) return undefined;
  const url = httpUrl(given, "--before-upload");
  if (url.username || url.password) {
    throw new UsageError("--before-upload must have no credentials");
  }
  return screenBy(url, backendOptions(args));
}

function backendOptions(args: Arguments): BackendOptions {
  return {
    trustsProxy: args.has("trust-proxy"),
    keepsHost: args.has("keep-host"),
    timeoutMs: args.time("upstream-timeout"),
  };
}

/** Throws if one of `flags` is given, since the flag `needed` is not. */
function refuseWithout(needed: string, flags: string[], args: Arguments): void {
  for (const flag of flags) {
    if (args.text(flag)) throw new UsageError(`--${flag} needs --${needed}`);
  }
}

function asksForWebSocket({ method, headers }: Request): boolean {
  return method === "GET" && headers.has("sec-websocket-key") &&
    /\bwebsocket\b/i.test(headers.get("upgrade") ?? "") &&
    /\bupgrade\b/i.test(headers.get("connection") ?? "");
}

function ownerBy(
  name: string | undefined,
): SplitRequestsOptions<[Info]>["owner"] {
  if (name === undefined) return undefined;
  if (name === "address") return (_, info) => info.remoteAddr.hostname;
  if (isHeaderName(name)) return (request) => request.headers.get(name) ?? "";
  throw new UsageError(`--owner must be a header's name: got ${show(name)}`);
}
