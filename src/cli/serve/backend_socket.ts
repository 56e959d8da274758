// Connections to the backend, for node:http. Node's own sockets would ignore
// DENO_CERT, and drop an answer that has arrived as soon as a write fails.
import { Agent, type ClientRequest } from "node:http";
import { Duplex } from "node:stream";
import { ignore } from "../../internal/errors.ts";
import { setBackgroundTimeout, type Timer } from "../../internal/time.ts";
import { print } from "../terminal.ts";

/** Shorter than backends keep one, so that a request rarely meets a closing connection. */
const KEEP_IDLE_MS = 1000;
const READ_BYTES = 256 * 1024;

const onKeptConnections = new WeakSet<ClientRequest>();

/** Whether `request` went out on a connection that had been used before. */
export function wasOnKeptConnection(request: ClientRequest): boolean {
  return onKeptConnections.has(request);
}

/** A pool of connections to `upstream`, whatever host a request names. */
export function agentFor(upstream: URL): Agent {
  const agent = new Agent({ keepAlive: true, timeout: KEEP_IDLE_MS });
  agent.createConnection = () => new BackendSocket(connect(upstream));
  agent.reuseSocket = (socket, request) => {
    Agent.prototype.reuseSocket.call(agent, socket, request);
    // Deno would send even a POST again, if this connection broke or timed out.
    request.reusedSocket = false;
    onKeptConnections.add(request);
  };
  return agent;
}

async function connect(upstream: URL): Promise<Deno.Conn> {
  const isSecure = upstream.protocol === "https:";
  const hostname = upstream.hostname.replace(/^\[|\]$/g, "");
  const port = Number(upstream.port || (isSecure ? 443 : 80));
  const tcp = await Deno.connect({ hostname, port });
  tcp.setNoDelay(true);
  tcp.setKeepAlive(true);
  if (!isSecure) return tcp;
  return await Deno.startTls(tcp, { hostname });
}

type Done = (error?: Error | null) => void;

class BackendSocket extends Duplex {
  #connection: Promise<Deno.Conn>;
  #buffer = new Uint8Array(READ_BYTES);
  #timer: Timer | undefined;

  constructor(connection: Promise<Deno.Conn>) {
    super({ allowHalfOpen: false });
    this.#connection = connection;
    connection.catch((error) => this.destroy(error));
  }

  override _read(): void {
    this.#connection.then((open) => open.read(this.#buffer)).then(
      (count) =>
        this.push(count === null ? null : this.#buffer.slice(0, count)),
      // Many servers end TLS without notice. HTTP's framing shows what is missing.
      (error) =>
        error instanceof Deno.errors.UnexpectedEof
          ? this.push(null)
          : this.destroy(error),
    );
  }

  override _write(chunk: Uint8Array, _encoding: string, done: Done): void {
    // After a failed write, reading gives the backend's answer or the failure.
    this.#connection.then((open) => print(chunk, open))
      .then(() => done(), ignore);
  }

  override _final(done: Done): void {
    this.#connection.then((open) => open.closeWrite())
      .catch(ignore).then(() => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    clearTimeout(this.#timer);
    this.#connection.then((open) => open.close()).catch(ignore);
    done(error);
  }

  /** The pool closes a connection that is unused when this fires. */
  setTimeout(ms: number): this {
    clearTimeout(this.#timer);
    if (ms) this.#timer = setBackgroundTimeout(() => this.emit("timeout"), ms);
    return this;
  }

  // The pool calls these on every socket.
  setKeepAlive = ignore;
  ref = ignore;
  unref = ignore;
}
