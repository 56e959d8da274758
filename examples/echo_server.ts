// An echo server for split requests. Run it with `deno task serve`.
import { withSplitRequests } from "../mod.ts";
import { parseArgs } from "../src/internal/std.ts";

const USAGE = "Usage: deno task serve [--port 8080] [--packet-size 64000]";

function fail(problem: string, code = 2): never {
  console.error(code === 2 ? `${problem}\n${USAGE}` : problem);
  Deno.exit(code);
}

const flags = parseArgs(Deno.args.filter((arg) => arg !== "--"), {
  string: ["port", "packet-size"],
  boolean: ["help"],
  unknown: (arg) => fail(`Unknown argument ${arg}`),
});
if (flags.help) {
  console.log(USAGE);
  Deno.exit();
}

function numberFlag(
  name: string,
  min: number,
  max: number,
): number | undefined {
  if (flags[name] === undefined) return undefined;
  const value = Number(flags[name] || NaN);
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  fail(`--${name} must be a whole number from ${min} to ${max}`);
}

function echo(request: Request): Response {
  if (!["/", "/test"].includes(new URL(request.url).pathname)) {
    return new Response("POST to / or /test\n", { status: 404 });
  }
  if (request.method !== "POST") {
    const headers = { allow: "POST" };
    return new Response("POST a body to echo\n", { status: 405, headers });
  }
  return new Response(request.body);
}

const port = numberFlag("port", 0, 65_535) ?? 8080;
const handler = withSplitRequests(echo, {
  responsePacketSize: numberFlag("packet-size", 1, 2 ** 28),
  // Easy to type and easy to guess: keep the default on a public server.
  ids: "sequential",
});

try {
  Deno.serve({
    hostname: "127.0.0.1",
    port,
    onListen({ hostname, port }) {
      const url = `http://${hostname}:${port}`;
      console.log(`Echo server on ${url}. Try:`);
      console.log(`  curl -d 'Hello' '${url}/test?packet=0&maxPackets=1'`);
    },
  }, handler);
} catch (error) {
  if (!(error instanceof Deno.errors.AddrInUse)) throw error;
  fail(`Port ${port} is in use: choose another with --port`, 1);
}
