// Chooses how a request is sent, and starts afresh where that is safe and may help.
import { Patience } from "../../../internal/patience.ts";
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { UNKNOWN_REQUEST } from "../../../engine/refusals.ts";
import type { Body } from "../body/body.ts";
import { measured } from "../body/open_body.ts";
import { sendCounted } from "./counted_request.ts";
import { Failure, type Link } from "../call/endpoint.ts";
import { openTransfer, OpenUpload, type Sent } from "./open_request.ts";
import type { Settings } from "../options.ts";
import { PacketSize } from "./packet_size.ts";
import { Pipeline } from "./packet_sender.ts";
import { keyFor, sendResumed } from "./resume.ts";
import { Session } from "../call/session.ts";

/** A request that has arrived, with the first envelope of its answer. */
export interface Uploaded {
  session: Session;
  first: Envelope;
}

const MOST_FRESH_STARTS = 3;
/** For a smaller body, larger packets save less than the two round trips of an open count. */
const WORTH_GROWING_BYTES = 24_000_000;

/** Sends the whole body. If that fails, the transfer is released, unless it can be resumed. */
export async function upload(
  link: Link,
  body: Body,
  settings: Settings,
): Promise<Uploaded> {
  const patience = new Patience(settings);
  const packetSize = new PacketSize(settings.packetSize, body);
  let freshStarts = Math.min(settings.retries ?? Infinity, MOST_FRESH_STARTS);
  let key = settings.resumeKey && await keyFor(settings.resumeKey, link);

  async function sendAfresh(pipeline: Pipeline): Promise<Sent> {
    // A stream that ends within one packet needs no question.
    if (body.size === undefined) await body.read(0, packetSize.bytes + 1);
    if (
      body.size === undefined ||
      (packetSize.mayGrow && body.size >= WORTH_GROWING_BYTES)
    ) {
      const reply = await pipeline.session.ask({ kind: "status" });
      if (!(reply instanceof Failure) && reply.offers?.resume) {
        const id = packetSize.mayGrow
          ? undefined
          : await openTransfer(pipeline, body);
        return await new OpenUpload(pipeline, body, id).send();
      }
    }
    const sized = await measured(body);
    return await sendCounted(pipeline, body = sized);
  }

  while (true) {
    const session = new Session(link, patience, settings.stallTimeoutMs, key);
    const pipeline = new Pipeline(session, body, packetSize, settings);
    try {
      const first =
        await (key ? sendResumed(pipeline, body) : sendAfresh(pipeline));
      if (typeof first === "object") return { session, first };
      if (first === "unoffered") key = undefined;
      // A store whose files were damaged has dropped them, and has run nothing.
      else if (
        first !== "again" &&
        (!session.keyed || !body.canRewind() || freshStarts-- <= 0)
      ) {
        throw new SplitError(
          "The server still awaits packets after the last one",
        );
      }
      session.close();
    } catch (failure) {
      session.close(failure);
      if (!(failure instanceof Failure)) throw failure;
      const isCapped = (failure.isCap || failure.isLikelyCap) &&
        packetSize.shrink(Math.min(packetSize.bytes, body.size ?? Infinity));
      // A server that restarts with its memory empty has not run the handler.
      const isForgotten = failure.refusal?.message === UNKNOWN_REQUEST &&
        session.sawOutage && !pipeline.courier.mayBeWhole && freshStarts-- > 0;
      if (!(isCapped || isForgotten) || !body.canRewind()) throw failure.error;
    }
  }
}
