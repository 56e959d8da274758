// Puts a handler's answer into the store, a batch of packets at a time.
import { SplitError } from "./error.ts";
import type { AnswerCutter } from "./answer_cutter.ts";
import type { Context } from "./options.ts";
import { refuse, tooLarge } from "./refusals.ts";

const BATCH_BYTES = 512 * 1024;
const BATCH_PACKETS = 256;

/** Stores all that `nextChunk` gives, or throws why it cannot. */
export async function storeAnswer(
  cutter: AnswerCutter,
  nextChunk: () => Promise<Uint8Array | undefined>,
  transfer: string,
  { store, caller, responsePacketSize, maxResponseBytes }: Context,
): Promise<void> {
  const batchSize = Math.min(BATCH_BYTES / responsePacketSize, BATCH_PACKETS);
  const batch: Uint8Array[] = [];
  const checkText = (): void => {
    if (cutter.binary && caller.key === undefined) {
      throw new SplitError(
        "The answer is not UTF-8, so the plain protocol cannot carry it. " +
          "Add splitKey to the calls to receive it as base64",
        { status: 500 },
      );
    }
  };
  const flush = async (): Promise<void> => {
    const outcome = await store.append(caller, transfer, batch.splice(0));
    if (outcome === "appended") return;
    const { status, message } = refuse(outcome, caller.limits);
    // Not 503, which promises that the call is safe to repeat.
    throw status === 503
      ? new SplitError(`The answer was lost. ${message}`, { status: 507 })
      : new SplitError(message, { status });
  };

  let size = 0;
  let chunk: Uint8Array | undefined;
  do {
    chunk = await nextChunk();
    size += chunk?.length ?? 0;
    if (size > maxResponseBytes) {
      throw tooLarge("The answer", "maxResponseBytes", maxResponseBytes);
    }
    for (const packet of chunk ? cutter.push(chunk) : cutter.finish()) {
      checkText();
      if (batch.push(packet) >= batchSize) await flush();
    }
  } while (chunk);
  if (batch.length > 0) await flush();
}
