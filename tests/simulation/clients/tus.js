// Sends a request with the real tus-js-client, over the simulated network.
import { Buffer } from "node:buffer";
import { Upload } from "tus-js-client";
import { text } from "../../support/bytes.js";

const RETRY_DELAYS = [0, 500, 1000, 3000, 5000, 10_000];
/** The client renews its retries at any progress, even that of a new upload. */
const MOST_RETRIES = 15;

/**
 * Sets `request.hasSucceeded` when the client reports success. The answer is
 * then fetched from the upload's URL, where the protocol allows that.
 */
export async function sendTus({ world, request, url, headers, signal, call }) {
  const { job, body } = request;
  const { protocol, extra } = job.options;
  const { promise, resolve, reject } = Promise.withResolvers();
  let [retries, lastReply] = [0];
  const upload = new Upload(Buffer.from(body), {
    endpoint: url,
    // As with a stored fingerprint, an edited file starts a new upload.
    uploadUrl: job.lastUpload?.body === body ? job.lastUpload.url : null,
    protocol,
    headers,
    metadata: { filetype: job.type },
    chunkSize: job.packetSize,
    // The manual advises against data in the creation of the draft.
    ...extra && (protocol === "tus-v1" || extra === "overridePatchMethod") &&
      { [extra]: true },
    retryDelays: RETRY_DELAYS.map((ms) => ms * world.plan.pace),
    fingerprint: () => Promise.resolve(null),
    httpStack: stackOver(async (...args) => lastReply = await call(...args)),
    onShouldRetry: ({ originalResponse }) => {
      const status = originalResponse?.getStatus() ?? 500;
      return ++retries <= MOST_RETRIES &&
        (status >= 500 || status === 409 || status === 423);
    },
    onUploadUrlAvailable: () => job.lastUpload = { body, url: upload.url },
    onSuccess: resolve,
    onError: reject,
  });
  signal.addEventListener("abort", () => {
    upload.abort(signal.reason.terminates).catch(() => {});
    reject(signal.reason);
  });
  upload.start();
  try {
    await promise;
  } catch (error) {
    if (!error.originalResponse) throw error;
    const { status, headers, bytes, isCut } = lastReply;
    const isAnswer = headers.has("x-run") || headers.has("x-refused");
    if (isAnswer && !isCut && status >= 400) return lastReply;
    throw Object.assign(new Error(text(bytes).trim()), { status });
  }
  request.hasSucceeded = true;
  const reply = protocol === "tus-v1" &&
    await call({ url: upload.url, method: "GET" }).catch(() => {});
  return reply?.headers?.has("x-run") && !reply.isCut
    ? reply
    : { status: 204, bytes: new Uint8Array(), isUnread: true };
}

function stackOver(call) {
  return {
    getName: () => "simulated",
    createRequest(method, url) {
      const headers = {};
      const controller = new AbortController();
      return {
        getMethod: () => method,
        getURL: () => url,
        setHeader: (name, value) => headers[name] = value,
        getHeader: (name) => headers[name],
        setProgressHandler() {},
        abort: () => Promise.resolve(controller.abort()),
        async send(bytes) {
          const body = bytes ? new Uint8Array(bytes) : undefined;
          const message = { url, method, headers, body };
          const reply = await call(message, controller.signal);
          return {
            getStatus: () => reply.status,
            getHeader: (name) => reply.headers.get(name) ?? undefined,
            getBody: () => "",
          };
        },
      };
    },
  };
}
