// The bytes of a form, and the check that its sender did not break off.
import { type Framed, wasCutShort } from "../../internal/body_end.ts";
import { MultipartError } from "../error.ts";
import type { ChunkSource } from "../parse/reader.ts";

/** A form's bytes, as they were sent or with codings undone. */
export interface FormBody extends ChunkSource {
  /** Called after the last chunk, this throws if the request was cut short. */
  checkWhole(): Promise<void>;
}

/** Counts the bytes as they were sent, since those are what a `request` declares. */
export function bodyAsSent(
  reader: ChunkSource,
  request: Framed | undefined,
): FormBody {
  let received = 0;
  return {
    async read() {
      const result = await reader.read();
      received += result.value?.length ?? 0;
      return result;
    },
    cancel: (reason) => reader.cancel(reason),
    async checkWhole() {
      if (!request || !await wasCutShort(request, received)) return;
      throw new MultipartError(
        "truncated_body",
        `Cannot parse form: its body ended early, after ${received} bytes. ` +
          "The sender broke off, or something else has read it",
        received,
      );
    },
  };
}
