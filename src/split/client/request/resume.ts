// Goes on with the transfer that an earlier call left under the same `resumeKey`.
import { pause } from "../../../internal/retry.ts";
import { abortable } from "../../../internal/time.ts";
import { SplitError } from "../../../engine/error.ts";
import { fingerprintOf } from "../../../engine/fingerprint.ts";
import { RESUMING_PREFIX } from "../../wire/query.ts";
import { isSameRequest, StoredPackets } from "./stored_packets.ts";
import type { Endpoint } from "../call/endpoint.ts";
import {
  CallFailure,
  type CallOutcome,
  CarriedResponse,
} from "../call/failure.ts";
import { OpenRequest, openTransfer, type SendResult } from "./open_request.ts";
import type { PacketSender } from "./packet_sender.ts";
import { POLL_PACE, type Session } from "../call/session.ts";

/** In a rolling deploy, the next question may reach a server that can resume. */
const ASKS_OF_OLDER_SERVERS = 4;
/** Servers that share no store would be asked to open the transfer for ever. */
const MOST_OPENINGS = 3;

/** The `splitKey` for a `resumeKey`. Another method or URL is another transfer. */
export async function keyFor(
  resumeKey: string,
  { request, url }: Endpoint,
): Promise<string> {
  return RESUMING_PREFIX +
    await fingerprintOf([request.method, url, resumeKey]);
}

/** Gives `"unoffered"`, before any of the body has been read, if the server cannot resume. */
export async function sendResumed(
  sender: PacketSender,
): Promise<SendResult | "unoffered"> {
  const { session, body } = sender;
  for (let starts = 0; starts < MOST_OPENINGS; starts++) {
    const reply = await takeOver(session);
    if (!reply) return "unoffered";
    const envelope = reply instanceof CallFailure ? reply.refusal! : reply;
    if (envelope.status === "receiving" && envelope.id !== undefined) {
      const stored = new StoredPackets(session, envelope);
      return await new OpenRequest(sender, envelope.id, stored).send();
    }
    if (envelope.status === "unknown" || envelope.status === "receiving") {
      await openTransfer(sender);
      continue;
    }
    // A run that was interrupted has left nothing to compare with.
    const isOurs = (reply instanceof CallFailure && !envelope.request) ||
      await abortable(isSameRequest(body, envelope.request), session.signal);
    if (isOurs && reply instanceof CallFailure) throw reply;
    if (isOurs) return envelope;
    await session.release(envelope.id);
    if (!body.canRewind()) {
      throw new SplitError(
        "This resumeKey has already delivered another body, and a stream " +
          "cannot be read twice. Nothing was sent: call again to start afresh",
      );
    }
  }
  throw new SplitError(
    "The server forgets the transfer at once: several servers may share this address but not a store",
  );
}

/** Claims the transfer, once its handler has ended. Gives nothing if the server cannot resume. */
async function takeOver(session: Session): Promise<CallOutcome | undefined> {
  for (let [polls, olderServers] = [0, 0];;) {
    const reply = await session.ask({ kind: "resume" });
    if (reply instanceof CallFailure) {
      if (reply.isFinal) return reply;
      // Such a reply hides what the server holds, so starting afresh might run the handler
      // twice.
      if (
        reply.error instanceof CarriedResponse || reply.error.status! >= 500
      ) {
        throw reply;
      }
      const mayAskAgain = reply.refusal?.keyed &&
        (polls > 0 || ++olderServers < ASKS_OF_OLDER_SERVERS);
      if (!mayAskAgain) return undefined;
      if (polls > 0) await pause(polls++, POLL_PACE, session.signal);
    } else if (!reply.offers?.resume) return undefined;
    else if (reply.status !== "running") return reply;
    else await pause(polls++, POLL_PACE, session.signal);
  }
}
