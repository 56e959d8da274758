// Cuts a call's body into packets, and adds them to the end of its upload.
import { ignore } from "../internal/errors.ts";
import { declaredBytes } from "../internal/http.ts";
import { OverCapacity } from "../engine/capacity.ts";
import { SplitError } from "../engine/error.ts";
import { Intake } from "../engine/intake.ts";
import { readBody } from "../engine/read_body.ts";
import { refuse, tooLarge, UNKNOWN_REQUEST } from "../engine/refusals.ts";
import type { SplitRefusal } from "../stores/contract.ts";
import type { AppendTerms } from "./dialect.ts";
import { UploadRefusal } from "./refusal.ts";
import { CutOff } from "./call_queue.ts";
import {
  capacityOf,
  PACKET_BYTES,
  receiving,
  tagOf,
  type UploadContext,
} from "./upload.ts";
import type { UnfinishedUpload } from "./state.ts";

/** A killed server loses the packet that it was taking in, so each is committed at this age. */
const PACKET_MS = 2000;

/** The message for a body that did not reach its end. */
export const BROKE_OFF = "The request's body broke off";

/** Gives the upload's length, if known. Throws if the headers alone show that the bytes cannot be taken. */
export function checkAppend(
  { offset, length: known }: Pick<UnfinishedUpload, "offset" | "length">,
  { hasBody, length: given, completes }: AppendTerms,
  { request, offer }: UploadContext,
): number | undefined {
  const bodyBytes = hasBody ? declaredBytes(request.headers) : 0;
  const end = offset + (bodyBytes ?? 0);
  const implied = completes && bodyBytes !== undefined ? end : undefined;
  const length = known ?? given ?? implied;
  if (length !== undefined) {
    if ((given ?? length) !== length || length < offset) {
      const reason = length < offset
        ? `has ${offset} bytes already`
        : `was given the length ${length}`;
      throw new UploadRefusal(
        400,
        `Upload-Length is ${given}, but the upload ${reason}`,
        { fault: "length" },
      );
    }
    if (end > length) throw pastLength(length);
    if ((implied ?? length) !== length) throw endsEarly(end, length);
  }
  if ((length ?? end) > offer.maxBytes) {
    throw tooLarge("The upload", offer.limitName, offer.maxBytes);
  }
  if (end - offset > offer.maxAppendBytes) {
    throw tooLarge("The request", "maxAppendBytes", offer.maxAppendBytes);
  }
  return length;
}

/** Stores the call's body, and gives the upload. Gives nothing if another call has completed it meanwhile. */
export async function appendBody(
  upload: UnfinishedUpload,
  terms: AppendTerms & { offset: number },
  cut: Promise<CutOff>,
  context: UploadContext,
): Promise<UnfinishedUpload | undefined> {
  const { store, caller, dialect } = context;
  try {
    await new Appender(upload, terms, context).run(cut);
    return upload;
  } catch (error) {
    if (!(error instanceof SplitError)) throw error;
    if (error instanceof CutOff || error.message === UNKNOWN_REQUEST) {
      // If the upload was cancelled, and not just taken over, `receiving` throws a 404.
      const held = receiving(await store.inspect!(caller), context);
      if (!held) return undefined;
      throw Object.assign(new CutOff(false), {
        upload: { offset: held.bytes },
        provided: terms.offset,
      });
    }
    // An upload that can never fit would hold its room until it expired.
    if (error instanceof OverCapacity) await store.release(caller);
    if (error instanceof UploadRefusal) {
      // The draft ends an upload that has been sent too much.
      if (error.fault === "pastLength" && !dialect.endsAtLength) {
        await store.release(caller);
      } else error.upload = upload;
    }
    throw error;
  }
}

/** Appends one call's body to an upload, and keeps the upload's offset up to date. */
class Appender {
  #upload: UnfinishedUpload;
  #terms: AppendTerms;
  #context: UploadContext;
  #length: number | undefined;
  /** Where the body will end at the latest, if that is known. */
  #end: number | undefined;
  #packet: Intake | undefined;
  #openedAt = 0;

  /** Throws as `checkAppend` does. */
  constructor(
    upload: UnfinishedUpload,
    terms: AppendTerms,
    context: UploadContext,
  ) {
    this.#upload = upload;
    this.#terms = terms;
    this.#context = context;
    this.#length = checkAppend(upload, terms, context);
    const bodyBytes = declaredBytes(context.request.headers);
    this.#end = bodyBytes === undefined
      ? this.#length
      : upload.offset + bodyBytes;
  }

  /** Stores the body. If that breaks off, what came is kept, unless it had a checksum. */
  async run(cut: Promise<CutOff>): Promise<void> {
    const { hasBody, completes = false, checksum } = this.#terms;
    try {
      if (hasBody) {
        const options = { problem: BROKE_OFF, cut };
        await readBody(this.#context, options, (chunk) => this.#add(chunk));
      }
      await checksum?.verify();
      const end = this.#upload.offset + (this.#packet?.length ?? 0);
      if (completes && (this.#length ?? end) !== end) {
        throw endsEarly(end, this.#length!);
      }
      const hasNews = completes || this.#length !== this.#upload.length;
      if (this.#packet || hasNews) await this.#commit(completes);
    } catch (error) {
      const isSound = error instanceof CutOff
        ? error.keepsBytes
        : error instanceof SplitError && !(error instanceof UploadRefusal);
      const hasNews = this.#packet?.length ||
        this.#length !== this.#upload.length;
      if (isSound && !checksum && hasNews) {
        await this.#commit(false).catch(ignore);
      }
      await this.#packet?.abandon(error);
      throw error;
    }
  }

  /** The last packet is committed only at the body's end, so a body that proves too long completes nothing. */
  async #add(chunk: Uint8Array): Promise<void> {
    const { checksum } = this.#terms;
    const filled = (this.#packet?.length ?? 0) + chunk.length;
    if (this.#upload.offset + filled > (this.#length ?? Infinity)) {
      throw pastLength(this.#length!);
    }
    if (chunk.length === 0) return;
    const isDue = filled > PACKET_BYTES ||
      Date.now() - this.#openedAt > PACKET_MS;
    if (this.#packet && isDue && !checksum) await this.#commit(false);
    checksum?.add(chunk);
    await (this.#packet ?? await this.#open()).push(chunk);
  }

  async #open(): Promise<Intake> {
    const { maxPackets } = this.#context;
    const { count: index, requestId, offset } = this.#upload;
    if (index > maxPackets) {
      throw tooLarge("The count of pieces", "maxPackets", maxPackets);
    }
    const left = (this.#end ?? offset) - offset;
    const expected = this.#terms.checksum ? left : Math.min(left, PACKET_BYTES);
    const upload = { ...this.#upload, length: this.#length };
    const capacity = capacityOf(upload, this.#context);
    const packet = this.#packet = new Intake(this.#context, capacity, expected);
    this.#openedAt = Date.now();
    const admission = await packet.admit({
      index,
      requestId,
      offset,
      count: Infinity,
      head: "",
      requestLength: this.#length,
    });
    if (admission !== "admitted") throw this.#refusal(admission);
    return packet;
  }

  async #commit(isMarkedComplete: boolean): Promise<void> {
    const packet = this.#packet ?? await this.#open();
    this.#packet = undefined;
    try {
      const outcome = await packet.commit(
        tagOf(this.#length, isMarkedComplete),
      );
      if (typeof outcome !== "number") {
        throw this.#refusal(outcome as SplitRefusal);
      }
    } catch (error) {
      await packet.abandon(error);
      throw error;
    }
    const upload = this.#upload;
    upload.count++;
    upload.offset += packet.length;
    Object.assign(upload, { length: this.#length, isMarkedComplete });
  }

  #refusal(outcome: SplitRefusal | "whole"): SplitError {
    return refuse(
      outcome === "whole" ? "unknownRequest" : outcome,
      this.#context.limits,
    );
  }
}

function pastLength(length: number): UploadRefusal {
  return new UploadRefusal(
    413,
    `The body goes past the upload's length of ${length}`,
    { fault: "pastLength" },
  );
}

function endsEarly(end: number, length: number): UploadRefusal {
  return new UploadRefusal(
    400,
    `The upload would end at ${end}, but its length is ${length}`,
    { fault: "length" },
  );
}
