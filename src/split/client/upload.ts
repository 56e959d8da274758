// Sends a request's packets, and starts afresh where that is safe and may help.
import { Patience } from "../../internal/patience.ts";
import { abortable } from "../../internal/time.ts";
import { SplitError } from "../error.ts";
import type { Announcement, Envelope } from "../wire/envelope.ts";
import type { Body } from "./body.ts";
import { Courier } from "./courier.ts";
import { Failure, type Link } from "./link.ts";
import type { Settings } from "./options.ts";
import { cutPackets } from "./packets.ts";
import { Session } from "./session.ts";
import { Window } from "./window.ts";

/** A request that has arrived, with the first envelope of its answer. */
export interface Uploaded {
  session: Session;
  first: Envelope;
}

const FIRST_PACKET_SIZE = 1_000_000;
const LEAST_PACKET_SIZE = 16_000;
const MOST_FRESH_STARTS = 3;

/** Sends the whole body. If that fails, the transfer is released. */
export async function upload(
  link: Link,
  body: Body,
  settings: Settings,
): Promise<Uploaded> {
  const patience = new Patience(settings);
  let packetSize = settings.packetSize ?? FIRST_PACKET_SIZE;
  let freshStarts = Math.min(settings.retries ?? Infinity, MOST_FRESH_STARTS);
  while (true) {
    const session = new Session(link, patience);
    const courier = new Courier(session, settings);
    try {
      const first = await sendPackets(session, courier, body, {
        ...settings,
        packetSize,
      });
      return { session, first };
    } catch (failure) {
      session.close(failure);
      if (!(failure instanceof Failure)) throw failure;
      const { error, refusal } = failure;
      const refusedBytes = Math.min(packetSize, body.size);
      const isCapped = error.status === 413 && !refusal &&
        settings.packetSize === undefined && refusedBytes > LEAST_PACKET_SIZE;
      // A server that restarts with its memory empty has not run the handler.
      const isForgotten = refusal?.message === "Request index invalid" &&
        session.sawOutage && !courier.mayBeWhole && freshStarts-- > 0;
      if (!(isCapped || isForgotten) || !body.canRewind()) throw error;
      if (isCapped) {
        packetSize = Math.max(Math.ceil(refusedBytes / 2), LEAST_PACKET_SIZE);
      }
    }
  }
}

async function sendPackets(
  session: Session,
  courier: Courier,
  body: Body,
  { packetSize, concurrency, onProgress }: Settings & { packetSize: number },
): Promise<Envelope> {
  const { signal } = session;
  const { count, next } = await cutPackets(body, packetSize);
  const window = new Window(concurrency);
  let requestId: number | undefined;
  let answer: Envelope | undefined;
  let bytes = 0;
  let packets = 0;

  async function send(index: number, packet: Uint8Array): Promise<void> {
    const startedAt = performance.now();
    const reply = await courier.deliver({
      kind: "packet",
      index,
      requestId,
      count,
    }, packet);
    window.note(packetSize, performance.now() - startedAt);
    if (reply.status === "success") answer = reply;
    else requestId ??= reply.id;
    if (answer && !courier.mayBeWhole) {
      throw new SplitError("The server answered before the request was whole");
    }
    if (!answer) checkLimits(session.announced, body.size, count);
    bytes += packet.length;
    onProgress?.({
      phase: "upload",
      bytes,
      totalBytes: body.size,
      packets: ++packets,
      totalPackets: count,
    });
  }

  const pending = new Set<Promise<unknown>>();
  for (let index = 0; index < count; index++) {
    // The first reply brings the id. Without a key the last packet goes alone
    // too, so that no other can run the handler and all others may be repeated.
    const alone = index === 1 || (index === count - 1 && !session.keyed);
    while (pending.size >= (alone ? 1 : window.size)) {
      await Promise.race(pending);
    }
    const sent = send(index, await abortable(next(), signal));
    sent.then(() => pending.delete(sent), (error) => session.close(error));
    pending.add(sent);
  }
  await Promise.all(pending);
  if (answer) return answer;
  throw new SplitError("The server still awaits packets after the last one");
}

/** Fails at once where the server would refuse only after all that it allows. */
function checkLimits(
  { limits = {} }: Announcement,
  bytes: number,
  count: number,
): void {
  const amounts = {
    maxRequestBytes: bytes,
    maxPackets: count,
    maxOwnerBytes: bytes,
    maxStoredBytes: bytes,
  };
  for (const [name, amount] of Object.entries(amounts)) {
    const limit = limits[name as keyof typeof amounts] ?? Infinity;
    if (amount <= limit) continue;
    throw new SplitError(
      `A request of ${bytes} bytes in ${count} packets is over the server's ` +
        `limit: ${name} is ${limit}`,
      { status: 413 },
    );
  }
}
