// Has the server run a request again, after its handler gave a status of `rerunOn`.
import { Patience } from "../../../internal/patience.ts";
import type { Envelope } from "../../wire/envelope.ts";
import type { Session } from "../call/session.ts";
import { type KeptRequest, PacketRetrier } from "./packet_retrier.ts";

/**
 * Gives the first envelope of the answer, or nothing if the server awaits packets.
 * When the tries are over, it rejects with the handler's last answer, if one came.
 */
export async function rerun(
  session: Session,
  kept: KeptRequest,
): Promise<Envelope | undefined> {
  // The session counts a running handler as progress, so with its patience a slow
  // handler that always fails would be tried for ever.
  const patience = new Patience(session.settings);
  patience.reached();
  const attempts = patience.attempts();
  let last = kept.failure;
  while (await session.backOff(attempts, kept.failure)) {
    const retrier = new PacketRetrier(session);
    await retrier.deliver(kept.call, kept.body);
    if (!retrier.kept) return retrier.answer;
    kept = retrier.kept;
    if (kept.failure.isKept || !last.isKept) last = kept.failure;
  }
  throw last;
}
