// `--before-upload`: asks a URL whether a request may come in, as nginx's `auth_request` does.
import { spelledUrls } from "../../engine/head.ts";
import { ignore } from "../../internal/errors.ts";
import { declaredBytes } from "../../internal/http.ts";
import { fileNameOf } from "../../multipart/headers/disposition.ts";
import { parseParameters } from "../../multipart/headers/parameters.ts";
import { report } from "../terminal.ts";
import { Backend, type BackendOptions } from "./backend.ts";
import { exchange, type Screen } from "./gateway.ts";
import type { Info } from "./listen.ts";
import { gatewayFailure } from "./rerun.ts";
import { targetOf } from "./target.ts";

/** Shorter than our clients wait for a reply, so that they hear of the failure. */
const LONGEST_SILENCE_MS = 10_000;
/** Only the gateway sets these. CGI and its heirs read `_` as `-`. */
const RESERVED = /^x[^a-z\d](original|upload)[^a-z\d]/;
/** These would be taken to describe the question's own body or answer. */
const MISLEADING = /^(content-(length|encoding|range|md5|digest)|range|if-.*)$/;

/** Gives a check that lets a request in only if `url` answers 2xx. */
export function screenBy(
  url: URL,
  { trustsProxy, timeoutMs = Infinity }: BackendOptions,
): Screen {
  const checker = new Backend(url, {
    trustsProxy,
    keepsHost: false,
    timeoutMs: Math.min(timeoutMs, LONGEST_SILENCE_MS),
  });
  return async (request, info) => {
    const answer = await exchange(checker, {
      method: "GET",
      target: url.pathname + url.search,
      headers: questionAbout(request, info, checker),
      signal: request.signal,
    });
    const { ok, status, body } = answer;
    if (status >= 400 && status < 500) return answer;
    // A body that is read to its end leaves the connection fit for the next question.
    body?.pipeTo(new WritableStream(), {
      signal: AbortSignal.timeout(LONGEST_SILENCE_MS),
    }).catch(ignore);
    if (ok) return;
    if (!request.signal.aborted) {
      report(`A request was refused: --before-upload ended in ${status}`);
    }
    return gatewayFailure(503, "The upload could not be checked", {
      mayHaveArrived: false,
    });
  };
}

/** Narrows `screen` to the requests that no wrapper has stored, and so none has screened. */
export function forStandalone(screen: Screen): Screen {
  return async (request, info) =>
    spelledUrls.has(request) ? undefined : await screen(request, info);
}

function questionAbout(
  request: Request,
  info: Info,
  checker: Backend,
): Headers {
  const headers = checker.headersFor(request, info);
  for (const name of [...headers.keys()]) {
    if (RESERVED.test(name) || MISLEADING.test(name)) headers.delete(name);
  }
  const type = headers.get("content-type");
  const disposition = parseParameters(headers.get("content-disposition") ?? "");
  const name = fileNameOf(disposition, type);
  const length = declaredBytes(request.headers);
  headers.set("x-original-method", request.method);
  headers.set("x-original-uri", targetOf(request));
  if (name) {
    headers.set("x-upload-name", encodeURIComponent(name.toWellFormed()));
  }
  if (type) headers.set("x-upload-type", type);
  if (length !== undefined) headers.set("x-upload-length", String(length));
  return headers;
}
