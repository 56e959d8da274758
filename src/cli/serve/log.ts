// What the log says of a request. Never the query, which holds ids and keys.
import { printable } from "../../internal/printable.ts";
import { recognise, type UploadCall } from "../../resumable/recognise.ts";
import {
  type Call,
  isCall,
  parseCall,
  splitQuery,
} from "../../split/wire/query.ts";

/** A client or proxy that escapes the `?` moves an upload's id into the path. */
const STRAY_ID = /(?<=resumableUpload(?:=|%3D)).*/i;

/** The method, the path, and what a call of one of our protocols asks for. */
export function describeRequest(
  request: Request,
  takesUploads: boolean,
): string {
  const { method, url, headers } = request;
  const path = URL.parse(url)?.pathname.replace(STRAY_ID, "...") ?? "-";
  const subject = `${method} ${printable(path)}`;
  if (method === "OPTIONS") return subject;
  const query = splitQuery(url);
  if (!isCall(query)) {
    const call = takesUploads && recognise(request);
    return call ? `${subject} (${describeUpload(call, headers)})` : subject;
  }
  try {
    return `${subject} (${describeCall(parseCall(query, true))})`;
  } catch {
    return `${subject} (malformed call)`;
  }
}

function describeUpload(
  { creates, method }: UploadCall,
  headers: Headers,
): string {
  if (creates) return "new upload";
  const offset = /^\d{1,16}$/.exec(headers.get("upload-offset") ?? "");
  return method === "PATCH" && offset ? `upload from ${offset[0]}` : "upload";
}

function describeCall(call: Call): string {
  switch (call.kind) {
    case "packet":
      return `packet ${call.index}${call.count === Infinity ? ", open" : ""}`;
    case "seal":
      return `end after ${call.count}`;
    case "response":
      return `answer ${call.index}${
        call.batch ? `, run of ${call.batch}` : ""
      }`;
    case "list":
      return `list from ${call.index}`;
    default:
      return call.kind;
  }
}
