// The status and message that a client gets for each refusal of the store.
import { SplitError } from "./error.ts";
import type { SplitLimits, SplitRefusal } from "../stores/contract.ts";

/** The message for a transfer that is not there, or no longer the caller's. */
export const UNKNOWN_REQUEST = "Request index invalid";

/** The error for a size or count above one of the server's limits. */
export function tooLarge(
  subject: string,
  name: string,
  limit: number,
): SplitError {
  const message = `${subject} is over the server's limit: ${name} is ${limit}`;
  return new SplitError(message, { status: 413 });
}

/** The error for bytes that have arrived with another length than they were sent with. */
export function changedOnTheWay(
  subject: string,
  sent: number,
  arrived: number,
): SplitError {
  return new SplitError(
    `${subject} was changed on the way: its length was ${sent} bytes when sent, ` +
      `and is ${arrived} here. Some hosts pass a body of a text type as a string, ` +
      "so send it as application/octet-stream if it is not UTF-8, or starts with a byte order mark",
    { status: 400 },
  );
}

/** The error that reports `refusal`. */
export function refuse(refusal: SplitRefusal, limits: SplitLimits): SplitError {
  switch (refusal) {
    // Existing clients compare these messages letter for letter.
    case "unknownRequest":
      return new SplitError(UNKNOWN_REQUEST, { status: 400 });
    case "unknownResponse":
      return new SplitError("Response index invalid", { status: 400 });
    case "badIndex":
      return new SplitError("Packet index invalid", { status: 400 });
    case "countConflict":
      return new SplitError(
        "Parameter maxPackets differs from the first packet's",
        { status: 400 },
      );
    case "interrupted":
      return new SplitError(
        "The server that ran the handler stopped before it answered, or cut it off. " +
          "The handler may have had effects, and was not run again",
        { status: 500 },
      );
    case "maxRequestBytes":
      return tooLarge("The request", refusal, limits[refusal]);
    default:
      return new SplitError(
        `The server is full: ${refusal} is ${limits[refusal]}`,
        { status: 503 },
      );
  }
}
