// The one door to the `ws` package, which has no types. Deno's own WebSocket
// client can neither pause nor show the answer to a refused handshake.
// deno-lint-ignore-file no-import-prefix
import type { ClientRequest, IncomingMessage, RequestOptions } from "node:http";
import { WebSocket } from "npm:ws@8.23.4";

interface Events {
  upgrade: [answer: IncomingMessage];
  "unexpected-response": [request: unknown, answer: IncomingMessage];
  open: [];
  /** The `toString` of these bytes decodes UTF-8. */
  message: [data: Uint8Array<ArrayBuffer>, isBinary: boolean];
  close: [code: number, reason: Uint8Array];
  error: [error: Error];
}

/** What is needed of a client from `ws`. */
export interface WsClient {
  readonly bufferedAmount: number;
  readonly isPaused: boolean;
  on<Name extends keyof Events>(
    name: Name,
    listener: (...details: Events[Name]) => void,
  ): void;
  send(data: string | ArrayBuffer): void;
  pause(): void;
  resume(): void;
  close(code?: number, reason?: string): void;
  terminate(): void;
}

/** Begins a handshake, which offers no compression. */
export function openWs(
  origin: string,
  target: string,
  options: RequestOptions,
): WsClient {
  return new WebSocket(origin, {
    ...options,
    perMessageDeflate: false,
    // In a URL, `ws` would respell the target.
    finishRequest(request: ClientRequest): void {
      request.path = target;
      request.end();
    },
  });
}
