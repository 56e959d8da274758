// `piecewise serve`
import { show } from "../internal/check_option.ts";
import { describeError } from "../internal/errors.ts";
import { isHeaderName } from "../multipart/header_block.ts";
import {
  MemoryStore,
  type SplitRequestsOptions,
  type SplitStore,
  withSplitRequests,
} from "../split/mod.ts";
import {
  type Arguments,
  type Command,
  httpUrl,
  UsageError,
} from "./arguments.ts";
import { folderHandler } from "./serve/folder.ts";
import { gatewayHandler } from "./serve/gateway.ts";
import { type Handler, type Info, listen } from "./serve/listen.ts";
import { report } from "./terminal.ts";

/** The command. */
export const serve: Command = {
  summary: "Give split requests to a backend, or serve a folder with ranges",
  operands: [],
  flags: {
    "--upstream URL": "Pass whole requests to this backend",
    "--dir DIR": "Or serve the files in this folder",
    "--host HOST": "Listen here (default 127.0.0.1)",
    "--port PORT": "Listen on this port (default 8080)",
    "--redis URL": "Share transfers with other servers",
    "--trust-proxy": "Keep the forwarding headers of a proxy",
    "--owner HEADER": 'Give a quota by a header, or by "address"',
    "--response-packet-size SIZE": "Per packet of an answer (default 64kB)",
    "--max-request-bytes SIZE": "Per request (default 256MiB)",
    "--max-response-bytes SIZE": "Per answer (default 256MiB)",
    "--max-packets N": "Per request (default 100000)",
    "--max-transfers N": "At once (default 10000)",
    "--max-stored-bytes SIZE": "Over all transfers (default 1GiB)",
    "--max-owner-transfers N": "Per owner (default: half the total)",
    "--max-owner-bytes SIZE": "Per owner (default: half the total)",
    "--idle-timeout TIME": "Drop an idle transfer (default 5m)",
    "--max-lifetime TIME": "Drop any transfer (default 1h)",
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
  const listening = {
    hostname: args.text("host") ?? "127.0.0.1",
    port: args.count("port", 0, 65_535) ?? 8080,
    drainTimeoutMs: args.time("drain-timeout") ?? 30_000,
  };
  const handler = await handlerFor(args);
  await using redis = await openRedis(args.text("redis"));
  const store = redis ?? new MemoryStore();
  await listen(withSplitRequests(handler, { ...options, store }), {
    ...listening,
    // Transfers in Redis go on at another server.
    holdsTransfers: async () => !redis && (await store.usage()).transfers > 0,
  });
}

async function handlerFor(args: Arguments): Promise<Handler> {
  const [upstream, dir] = [args.text("upstream"), args.text("dir")];
  if (dir && !upstream) return await folderHandler(dir);
  if (dir || !upstream) throw new UsageError("Give either --upstream or --dir");
  const url = httpUrl(upstream, "--upstream");
  if (url.search || url.username || url.password) {
    throw new UsageError("--upstream must have no query and no credentials");
  }
  return gatewayHandler(url, args.has("trust-proxy"));
}

function ownerBy(
  name: string | undefined,
): SplitRequestsOptions<[Info]>["owner"] {
  if (name === undefined) return undefined;
  if (name === "address") return (_, info) => info.remoteAddr.hostname;
  if (isHeaderName(name)) return (request) => request.headers.get(name) ?? "";
  throw new UsageError(`--owner must be a header's name: got ${show(name)}`);
}

async function openRedis(
  url: string | undefined,
): Promise<(SplitStore & AsyncDisposable) | undefined> {
  if (url === undefined) return undefined;
  const { RedisStore } = await import("../split/redis/mod.ts");
  try {
    return new RedisStore({ url });
  } catch (error) {
    throw new UsageError(describeError(error).replace("Option url", "--redis"));
  }
}
