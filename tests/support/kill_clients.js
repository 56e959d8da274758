// The clients of tests/interop/kill_interop.js. Each gives the status that it
// was told in the end, or "interrupted", and throws on anything else.
import { Buffer } from "node:buffer";
import { Upload } from "tus-js-client";
import { splitFetch } from "../../mod.ts";

const INTERRUPTED = /stopped before it answered/;
const MOST_TRIES = 12;

/** With a `resumeKey`, each try is a new call. Without one, splitFetch repeats by itself. */
export async function sendSplit({ url, body, headers, plan, fetch }) {
  const { resumes, pieceSize: packetSize, asStream, name } = plan;
  for (let tries = 1;; tries++) {
    const isLast = !resumes || tries === MOST_TRIES;
    try {
      const response = await splitFetch(url, {
        method: "POST",
        body: asStream ? new Blob([body]).stream() : body,
        headers,
        packetSize,
        fetch,
        keyed: true,
        ...resumes && { resumeKey: name, retries: 0 },
      });
      await response.text();
      if (response.status !== 503 || !plan.reruns || isLast) {
        return response.status;
      }
    } catch (error) {
      if (INTERRUPTED.test(error.message)) return "interrupted";
      if (/could not check the upload/.test(error.message)) return 500;
      if (isLast) throw error;
    }
  }
}

/** Uploads with tus-js-client, which is stopped if it sets out to start all over. */
export async function sendTus({ url, body, headers, plan, fetch }) {
  let location;
  const { promise, resolve } = Promise.withResolvers();
  const upload = new Upload(Buffer.from(body), {
    endpoint: url,
    headers,
    protocol: plan.protocol,
    chunkSize: plan.pieceSize,
    retryDelays: Array(MOST_TRIES / 2).fill(0),
    httpStack: stackOn((url, init) => {
      if (init.method !== "POST" || !location) return fetch(url, init);
      resolve(new Error("The client has started again"));
      return new Promise(() => {});
    }),
    onUploadUrlAvailable: () => location = upload.url,
    onSuccess: () => resolve(),
    onError: resolve,
  });
  upload.start();
  const error = await promise;
  if (!error) return 200;
  if (!location) return error.originalResponse?.getStatus() ?? error;
  const told = error.originalResponse;
  if (told?.getBody() === `answer ${told?.getStatus()}`) {
    return told.getStatus();
  }
  // A reply to HEAD has no text, so the reason is fetched.
  const ask = () => fetch(location, { method: "GET" });
  // The round's one kill may break this call.
  const answer = await ask().catch(ask);
  const text = await answer.text();
  if (INTERRUPTED.test(text)) return "interrupted";
  throw new Error(`The upload's URL gives ${answer.status} ${text}`, {
    cause: error,
  });
}

/** Lets tus-js-client make its calls through `fetch`. */
function stackOn(fetch) {
  const createRequest = (method, url) => {
    const headers = new Headers();
    return {
      getMethod: () => method,
      getURL: () => url,
      getHeader: (name) => headers.get(name),
      setHeader: (name, value) => headers.set(name, value),
      setProgressHandler() {},
      async send(body) {
        const response = await fetch(url, { method, headers, body });
        const text = await response.text();
        return {
          getStatus: () => response.status,
          getHeader: (name) => response.headers.get(name),
          getBody: () => text,
        };
      },
    };
  };
  return { createRequest };
}
