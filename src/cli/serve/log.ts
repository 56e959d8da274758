// What the log says of a request. Never the query, which holds ids and keys.
import { printable } from "../../internal/printable.ts";
import {
  type Call,
  isCall,
  parseCall,
  splitQuery,
} from "../../split/wire/query.ts";

/** The method, the path, and what a call of the split protocol asks for. */
export function describeRequest({ method, url }: Request): string {
  const subject = `${method} ${printable(URL.parse(url)?.pathname ?? "-")}`;
  const query = splitQuery(url);
  if (!isCall(query) || method === "OPTIONS") return subject;
  try {
    return `${subject} (${describeCall(parseCall(query, true))})`;
  } catch {
    return `${subject} (malformed call)`;
  }
}

function describeCall(call: Call): string {
  switch (call.kind) {
    case "packet":
      return `packet ${call.index}${call.count === Infinity ? ", open" : ""}`;
    case "seal":
      return `end after ${call.count}`;
    case "response":
      return `answer ${call.index}${call.run ? `, run of ${call.run}` : ""}`;
    case "list":
      return `list from ${call.index}`;
    default:
      return call.kind;
  }
}
