// Tells the calls of tus and the draft from ordinary requests, and names uploads.
import { isReadMethod } from "../internal/http.ts";
import type { Dialect } from "./dialect.ts";
import { draftOf, DRAFTS, readFlag, VERSION_HEADER } from "./draft.ts";
import { PARAMETER } from "./location.ts";
import { TUS } from "./tus.ts";

/** A call of tus or the draft. */
export interface UploadCall {
  dialect: Dialect;
  /** The upload's id. A call that names none gets a new one. */
  id: string;
  /** Whether the call names no upload, and is fit to create one. */
  creates: boolean;
  method: string;
}

const ID_IN_URL = RegExp(`[?&]${PARAMETER}=((\\w+)\\.[\\da-f]{32})(?:&|$)`);
const DIALECTS = new Map(
  [TUS, ...DRAFTS].map((dialect) => [dialect.name, dialect]),
);

/** Gives nothing for a request that belongs to the application. */
export function recognise(request: Request): UploadCall | undefined {
  const { url, headers } = request;
  let { method } = request;
  const [, id, name] = ID_IN_URL.exec(url) ?? [];
  const named = DIALECTS.get(name);
  const isTus = named ? named === TUS : headers.has("tus-resumable");
  // The draft has no override, but tus-js-client uses it there too.
  if (isTus || (named && method === "POST")) {
    method = headers.get("x-http-method-override")?.toUpperCase() || method;
  }
  if (named) {
    // A cache may turn HEAD into GET. Only a GET from outside tus asks for the answer.
    const asksOffset = method === "GET" &&
      (!isTus || headers.has("tus-resumable"));
    if (asksOffset) method = "HEAD";
    return { dialect: named, id, creates: false, method };
  }

  // A PATCH that names no upload is refused, or the handler would take its bytes for a whole file.
  if (isTus) {
    const isOurs = method !== request.method ||
      ["POST", "PATCH", "HEAD", "DELETE"].includes(method);
    return isOurs ? unnamed(TUS, method === "POST", method) : undefined;
  }
  const completes = readFlag(headers, "upload-complete");
  if (completes === undefined || method === "GET" || method === "HEAD") {
    return undefined;
  }
  const draft = draftOf(headers);
  // In a version that we do not speak, a whole request is still an ordinary one.
  if (!draft && completes && !headers.has("upload-offset")) return undefined;
  return unnamed(draft ?? DRAFTS.at(-1)!, true, method);
}

/** Whether this is a GET or HEAD with no header of either protocol, as a link makes. */
export function isBareRead({ method, headers }: Request): boolean {
  return isReadMethod(method) &&
    !headers.has("tus-resumable") && !headers.has(VERSION_HEADER);
}

function unnamed(
  dialect: Dialect,
  creates: boolean,
  method: string,
): UploadCall {
  const random = crypto.randomUUID().replaceAll("-", "");
  return { dialect, id: `${dialect.name}.${random}`, creates, method };
}
