// Connections to the backend, for node:http. Node's own sockets would ignore
// DENO_CERT, and drop an answer that has arrived as soon as a write fails.
import { Agent, type ClientRequest } from "node:http";
import { Duplex } from "node:stream";
import { ignore } from "../../internal/errors.ts";
import {
  abortable,
  setBackgroundTimeout,
  type Timer,
} from "../../internal/time.ts";
import { print } from "../terminal.ts";

/** Shorter than backends keep one, so that a request rarely meets a closing connection. */
const KEEP_IDLE_MS = 1000;
/** A connection that takes longer is given up, while its request can still be kept. */
const CONNECT_MS = 20_000;
const READ_BYTES = 256 * 1024;

const onKeptConnections = new WeakSet<ClientRequest>();

/** Whether `request` went out on a connection that had been used before. */
export function wasOnKeptConnection(request: ClientRequest): boolean {
  return onKeptConnections.has(request);
}

/** Whether a byte of `request`, which has been destroyed, may have left this process. */
export function mayHaveBeenSent(request: ClientRequest): boolean {
  const socket: unknown = request.socket;
  return wasOnKeptConnection(request) ||
    (socket instanceof BackendSocket && socket.hasWritten);
}

/** A pool of connections to `upstream`, whatever host a request names. */
export function agentFor(upstream: URL): Agent {
  const agent = new Agent({ keepAlive: true, timeout: KEEP_IDLE_MS });
  agent.createConnection = () => new BackendSocket(upstream);
  agent.reuseSocket = (socket, request) => {
    Agent.prototype.reuseSocket.call(agent, socket, request);
    // Deno would send even a POST again, if this connection broke or timed out.
    request.reusedSocket = false;
    onKeptConnections.add(request);
  };
  return agent;
}

async function connect(upstream: URL, signal: AbortSignal): Promise<Deno.Conn> {
  const isSecure = upstream.protocol === "https:";
  const hostname = upstream.hostname.replace(/^\[|\]$/g, "");
  const port = Number(upstream.port || (isSecure ? 443 : 80));
  const tcp = await Deno.connect({ hostname, port, signal });
  tcp.setNoDelay(true);
  tcp.setKeepAlive(true);
  if (!isSecure) return tcp;
  const tls = await Deno.startTls(tcp, { hostname });
  try {
    // Left to the first write, a failed handshake would look like a request that was cut off.
    await abortable(tls.handshake(), signal);
    return tls;
  } catch (error) {
    tls.close();
    throw error;
  }
}

type Done = (error?: Error | null) => void;

class BackendSocket extends Duplex {
  /** Whether any bytes have been given to an open connection. */
  hasWritten = false;
  #connection: Promise<Deno.Conn>;
  #connecting = new AbortController();
  #buffer = new Uint8Array(READ_BYTES);
  #timer: Timer | undefined;

  constructor(upstream: URL) {
    super({ allowHalfOpen: false });
    const timer = setBackgroundTimeout(
      () => this.destroy(new Error(`No connection within ${CONNECT_MS} ms`)),
      CONNECT_MS,
    );
    this.#connection = connect(upstream, this.#connecting.signal).finally(() =>
      clearTimeout(timer)
    );
    this.#connection.catch((error) => this.destroy(error));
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
    this.#connection.then(async (open) => {
      // A request that was given up as unsent must stay unsent.
      if (this.destroyed) return;
      this.hasWritten = true;
      await print(chunk, open);
      done();
    }).catch(ignore);
  }

  override _final(done: Done): void {
    this.#connection.then((open) => open.closeWrite())
      .catch(ignore).then(() => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    clearTimeout(this.#timer);
    this.#connecting.abort();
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
