// A client without a key, written from docs/protocol.md. It repeats only what
// that page calls safe to repeat.
import { text, utf8 } from "../../support/bytes.js";
import { characterStart } from "../bodies.js";

const TRIES = 6;

/** Gives an answer without a status, which the plain protocol cannot carry. */
export async function sendPlain(
  { world, request, url, headers, signal, call },
) {
  const { job, body } = request;

  async function ask(query, packet, isSafeToRepeat) {
    const message = {
      url: `${url}${url.includes("?") ? "&" : "?"}${query}`,
      method: packet ? job.method : "GET",
      headers: { ...headers, ...packet && { "content-type": job.type } },
      body: packet,
    };
    for (let tries = 1;; tries++) {
      const reply = await call(message, signal).catch(() => {});
      signal.throwIfAborted();
      const isEnvelope = reply && !reply.isCut && reply.status !== 504;
      const envelope = isEnvelope ? JSON.parse(text(reply.bytes)) : undefined;
      if (envelope && envelope.status !== "error") return envelope;
      // From here on the transfer may be gone, and its id another's.
      if (!/kept for another/.test(envelope?.message)) {
        request.unsureAt ??= world.moment();
      }
      const mayRepeat = envelope ? reply.status === 503 : isSafeToRepeat;
      if (!mayRepeat || tries === TRIES) {
        const error = new Error(envelope?.message ?? "No reply");
        throw Object.assign(error, { status: reply?.status });
      }
      await world.sleep(500 * tries);
    }
  }

  const packets = cutText(body, job.packetSize);
  let envelope;
  for (const [index, packet] of packets.entries()) {
    const query = index === 0
      ? `maxPackets=${packets.length}`
      : `requestId=${envelope.id}&packet=${index}`;
    if (index > 0) await world.sleep(job.options.gapMs);
    envelope = await ask(query, packet, index < packets.length - 1);
    if (envelope.status === "success") break;
  }
  if (envelope.status !== "success") throw new Error("Packets are missing");
  const { id, maxPackets } = envelope;
  let answer = envelope.packet;
  for (let index = 1; index < maxPackets; index++) {
    const query = `getResponse=true&responseId=${id}&packet=${index}`;
    answer += (await ask(query, undefined, index < maxPackets - 1)).packet;
  }
  return { bytes: utf8(answer) };
}

function cutText(bytes, size) {
  const packets = [];
  let start = 0;
  do {
    const end = characterStart(bytes, Math.min(start + size, bytes.length));
    packets.push(bytes.subarray(start, start = end));
  } while (start < bytes.length);
  return packets;
}
