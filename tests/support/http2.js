// HTTP/2 by hand, to cancel a stream as Chromium does. Deno's own `fetch` never does.
import { utf8 } from "./bytes.js";
import { eventually } from "./harness.js";
import { rawSocket } from "./net.js";

const [DATA, HEADERS, RST_STREAM, SETTINGS] = [0, 1, 3, 4];
const [END_STREAM, END_HEADERS] = [1, 4];

/** The two codes of RST_STREAM after which Deno ends a body without an error. */
export const QUIET_RESETS = { NO_ERROR: 0, CANCEL: 8 };

function frame(type, flags, payload) {
  const bytes = new Uint8Array(9 + payload.length);
  const view = new DataView(bytes.buffer);
  view.setUint32(0, payload.length << 8 | type);
  view.setUint8(4, flags);
  view.setUint32(5, type === SETTINGS ? 0 : 1);
  bytes.set(payload, 9);
  return bytes;
}

/** A string in HPACK, of fewer than 255 bytes. */
function literal(value) {
  const bytes = utf8(String(value));
  const { length } = bytes;
  return [...length < 127 ? [length] : [127, length - 127], ...bytes];
}

/** Sends a request's head and the first `bytes` of its body, and leaves it open. */
export async function openStream(url, method, headers, bytes) {
  const { port, host, pathname, search } = new URL(url);
  const fields = Object.entries({
    ":method": method,
    ":scheme": "http",
    ":authority": host,
    ":path": pathname + search,
    ...headers,
  }).filter(([, value]) => value !== undefined);
  const block = fields.flatMap((field) => [0, ...field.flatMap(literal)]);
  const socket = await rawSocket(+port, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
  await socket.write(frame(SETTINGS, 0, []));
  await socket.write(frame(HEADERS, END_HEADERS, block));
  if (bytes.length > 0) await socket.write(frame(DATA, 0, bytes));
  return Object.assign(socket, {
    reset: (code) => socket.write(frame(RST_STREAM, 0, [0, 0, 0, code])),
    end: () => socket.write(frame(DATA, END_STREAM, [])),
  });
}

/** Each way to cut a body of 2,000 bytes: whether it has a length, and the code. */
export const CUTS = [2000, undefined].flatMap((length) =>
  Object.values(QUIET_RESETS).map((code) => ({ length, code }))
);

/** Wraps a handler, and counts the calls that have `begun` and `ended`. */
export function tracked(handler) {
  const wrapped = async (request, info) => {
    wrapped.begun++;
    try {
      return await handler(request, info);
    } finally {
      wrapped.ended++;
    }
  };
  return Object.assign(wrapped, { begun: 0, ended: 0 });
}

/** Sends `bytes` to a `tracked` handler, resets the stream, and waits for the handler. */
export async function sendCut(handler, url, request, { length, code }) {
  const { method = "POST", headers, bytes } = request;
  const call = handler.begun + 1;
  const all = { ...headers, "content-length": length };
  using stream = await openStream(url, method, all, bytes);
  await eventually(() => handler.begun === call);
  await stream.reset(code);
  await eventually(() => handler.ended === call);
}
