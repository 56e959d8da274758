// Puts a handler's answer into the store, several packets at a time.
import { SplitError } from "./error.ts";
import type { AnswerCutter } from "./answer_cutter.ts";
import type { Context } from "./options.ts";
import { refuse, tooLarge } from "./refusals.ts";

const STEP_BYTES = 512 * 1024;
const STEP_PACKETS = 256;

/**
 * Stores all that `nextChunk` gives, or throws why it cannot. `makeRoom` is
 * told whether the handler has produced all of its answer, and says whether it
 * freed any.
 */
export async function storeAnswer(
  cutter: AnswerCutter,
  nextChunk: () => Promise<Uint8Array | undefined>,
  transfer: string,
  { store, caller, responsePacketSize, maxResponseBytes }: Context,
  makeRoom: (isProduced: boolean) => Promise<boolean>,
): Promise<void> {
  const perStep = Math.min(STEP_BYTES / responsePacketSize, STEP_PACKETS);
  const pending: Uint8Array[] = [];
  let chunk: Uint8Array | undefined;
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
    const packets = pending.splice(0);
    let outcome = await store.append(caller, transfer, packets);
    if (outcome !== "appended" && await makeRoom(!chunk)) {
      outcome = await store.append(caller, transfer, packets);
    }
    if (outcome === "appended") return;
    const { status, message } = refuse(outcome, caller.limits);
    // A full store must not give 503 here, which would promise that no handler has run.
    throw status === 503
      ? new SplitError(`The answer was lost. ${message}`, { status: 507 })
      : new SplitError(message, { status });
  };

  let size = 0;
  do {
    chunk = await nextChunk();
    size += chunk?.length ?? 0;
    if (size > maxResponseBytes) {
      throw tooLarge("The answer", "maxResponseBytes", maxResponseBytes);
    }
    for (const packet of chunk ? cutter.push(chunk) : cutter.finish()) {
      checkText();
      if (pending.push(packet) >= perStep) await flush();
    }
  } while (chunk);
  if (pending.length > 0) await flush();
}
