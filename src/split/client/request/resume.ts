// Goes on with the transfer that an earlier call left under the same `resumeKey`.
import { abortable } from "../../../internal/time.ts";
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { fingerprintOf } from "../../../engine/fingerprint.ts";
import { RESUMING_PREFIX } from "../../wire/query.ts";
import type { Body } from "../body/body.ts";
import { HeldPackets, isSameRequest } from "./stored_packets.ts";
import { Challenge, Failure, type Link } from "../call/endpoint.ts";
import { openTransfer, OpenUpload, type Sent } from "./open_request.ts";
import type { Pipeline } from "./packet_sender.ts";
import { pollDelay, type Session } from "../call/session.ts";

/** In a rolling deploy, the next question may reach a server that can resume. */
const ASKS_OF_OLDER_SERVERS = 4;
/** Servers that share no store would be asked to open the transfer for ever. */
const MOST_FRESH_STARTS = 3;

/** The `splitKey` for a `resumeKey`. Another method or URL is another transfer. */
export async function keyFor(
  resumeKey: string,
  { request, url }: Link,
): Promise<string> {
  return RESUMING_PREFIX +
    await fingerprintOf([request.method, url, resumeKey]);
}

/** Gives `"unoffered"`, before any of the body has been read, if the server cannot resume. */
export async function sendResumed(
  pipeline: Pipeline,
  body: Body,
): Promise<Sent | "unoffered"> {
  const { session } = pipeline;
  for (let starts = 0; starts < MOST_FRESH_STARTS; starts++) {
    const reply = await takeOver(session);
    if (!reply) return "unoffered";
    const envelope = reply instanceof Failure ? reply.refusal! : reply;
    if (envelope.status === "receiving" && envelope.id !== undefined) {
      const held = new HeldPackets(session, envelope);
      return await new OpenUpload(pipeline, body, envelope.id, held).send();
    }
    if (envelope.status === "unknown" || envelope.status === "receiving") {
      await openTransfer(pipeline, body);
      continue;
    }
    // A run that was interrupted has left nothing to compare with.
    const isOurs = (reply instanceof Failure && !envelope.request) ||
      await abortable(isSameRequest(body, envelope.request), session.signal);
    if (isOurs && reply instanceof Failure) throw reply;
    if (isOurs) return envelope;
    await session.release();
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

/** Waits for a handler that runs. Gives nothing if the server cannot resume. */
async function takeOver(
  session: Session,
): Promise<Envelope | Failure | undefined> {
  for (let [polls, olderServers] = [0, 0];;) {
    const reply = await session.ask({ kind: "resume" });
    if (reply instanceof Failure) {
      if (reply.isFinal) return reply;
      // These hide what the server holds, so starting afresh might run the handler twice.
      if (reply.error instanceof Challenge || reply.error.status! >= 500) {
        throw reply;
      }
      const mayAskAgain = reply.refusal?.keyed &&
        (polls > 0 || ++olderServers < ASKS_OF_OLDER_SERVERS);
      if (!mayAskAgain) return undefined;
      if (polls > 0) await pollDelay(polls++, session.signal);
    } else if (!reply.offers?.resume) return undefined;
    else if (reply.status !== "running") return reply;
    else await pollDelay(polls++, session.signal);
  }
}
