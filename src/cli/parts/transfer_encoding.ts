// Undoing Content-Transfer-Encoding, for a part that is all in memory.
import { MultipartError } from "../../multipart/error.ts";
import { startDecoding } from "../../multipart/parse/transfer_decoder.ts";

/** The decoder for one part, or nothing if its bytes are saved as they are. */
export function transferDecoder(
  encoding: string,
): ((bytes: Uint8Array) => Uint8Array) | undefined {
  const decode = startDecoding(encoding);
  return decode && ((bytes) => {
    try {
      return decode(bytes, true);
    } catch (cause) {
      if (!(cause instanceof MultipartError)) throw cause;
      const problem = `its base64 is invalid at byte ${cause.offset}`;
      throw new Error(problem, { cause });
    }
  });
}
