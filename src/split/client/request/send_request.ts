// Chooses how a request is sent, and starts afresh where that is safe and may help.
import { Patience } from "../../../internal/patience.ts";
import { SplitError } from "../../../engine/error.ts";
import type { Envelope } from "../../wire/envelope.ts";
import { keepingKey } from "../../wire/query.ts";
import { UNKNOWN_REQUEST } from "../../../engine/refusals.ts";
import type { Body } from "../body/body.ts";
import { withSize } from "../body/open_body.ts";
import { sendCounted } from "./counted_request.ts";
import type { Endpoint } from "../call/endpoint.ts";
import { CallFailure } from "../call/failure.ts";
import { OpenRequest, openTransfer, type SendResult } from "./open_request.ts";
import type { ClientSettings } from "../options.ts";
import { PacketSize } from "./packet_size.ts";
import { PacketSender } from "./packet_sender.ts";
import { rerun } from "./rerun.ts";
import { keyFor, sendResumed } from "./resume.ts";
import { Session } from "../call/session.ts";

/** A request that has arrived, with the first envelope of its answer. */
export interface SentRequest {
  session: Session;
  first: Envelope;
}

const MOST_FRESH_STARTS = 3;
/** For a smaller body, larger packets save less than the two round trips of an open count. */
const WORTH_GROWING_BYTES = 24_000_000;

/** Sends the whole body. If that fails, the transfer is released, unless it can be resumed. */
export async function sendRequest(
  endpoint: Endpoint,
  body: Body,
  settings: ClientSettings,
): Promise<SentRequest> {
  const patience = new Patience(settings);
  const packetSize = new PacketSize(settings.packetSize, body);
  let freshStarts = Math.min(settings.retries ?? Infinity, MOST_FRESH_STARTS);
  let key = settings.resumeKey && await keyFor(settings.resumeKey, endpoint);

  async function sendAfresh(sender: PacketSender): Promise<SendResult> {
    if (
      body.size === undefined ||
      (packetSize.mayGrow && body.size >= WORTH_GROWING_BYTES)
    ) {
      const reply = await sender.session.ask({ kind: "status" });
      if (!(reply instanceof CallFailure) && reply.offers?.resume) {
        // An empty first packet costs a round trip, but a refusal then wastes no bytes.
        const opensFirst = !packetSize.mayGrow || reply.offers.screen;
        const id = opensFirst ? await openTransfer(sender) : undefined;
        return await new OpenRequest(sender, id).send();
      }
    }
    const sized = await withSize(body);
    return await sendCounted(sender, body = sized);
  }

  while (true) {
    // A stream that ends within one packet gets a size here, which saves asking the
    // server.
    if (!key && body.size === undefined) {
      await body.read(0, packetSize.bytes + 1);
    }
    const sessionKey = key ?? keepingKey(body.size);
    const session = new Session(endpoint, patience, settings, sessionKey);
    const sender = new PacketSender(session, body, packetSize);
    try {
      const sent = await (key ? sendResumed(sender) : sendAfresh(sender));
      const { kept } = sender.retrier;
      const first = sent ?? (kept && await rerun(session, kept));
      if (typeof first === "object") return { session, first };
      if (first === "unoffered") key = undefined;
      // The server may await packets because its store dropped damaged ones. It has run no
      // handler, so a fresh start is safe.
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
      if (!(failure instanceof CallFailure)) throw failure;
      const isCapped = (failure.isCap || failure.isLikelyCap) &&
        packetSize.shrink(Math.min(packetSize.bytes, body.size ?? Infinity));
      // A server that restarts with its memory empty has not run the handler.
      const isForgotten = failure.refusal?.message === UNKNOWN_REQUEST &&
        session.sawOutage && !sender.retrier.mayBeWhole && freshStarts-- > 0;
      if (!(isCapped || isForgotten) || !body.canRewind()) throw failure.error;
    }
  }
}
