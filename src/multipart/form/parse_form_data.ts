import { signalOfCut } from "../../internal/body_end.ts";
import { checkCallback, show } from "../../internal/check_option.ts";
import { ignore } from "../../internal/errors.ts";
import { charsetOf } from "../headers/charset.ts";
import { framingOf } from "../headers/content_type.ts";
import { MultipartError } from "../error.ts";
import { bodyAsSent } from "./body.ts";
import { codingsToUndo, undoCoding } from "./content_coding.ts";
import { readMultipartForm } from "./multipart.ts";
import {
  type FormDataOptions,
  overLimit,
  resolveFormLimits,
} from "./options.ts";
import { readUrlEncoded } from "./url_encoded.ts";

const URL_ENCODED = /^\s*application\/x-www-form-urlencoded\s*(?:[;,]|$)/i;

/**
 * Reads a multipart or URL-encoded form, as `request.formData()` does, but
 * within limits, in the sender's charset, and with files streamed where you
 * want them. Compressed forms and encoded parts are decoded, and the limits
 * count what comes out. Any error cancels the body.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { parseFormData } from "@piecewise/http";
 *
 * const sent = new FormData();
 * sent.set("player", "Zoë");
 * sent.set("save", new File(["level 3"], "save.txt"));
 *
 * const form = await parseFormData(new Response(sent), {
 *   maxFileSize: 1000,
 *   onFile: async (part) => `${part.filename}: ${await part.text()}`,
 * });
 * assertEquals([...form], [["player", "Zoë"], ["save", "save.txt: level 3"]]);
 * ```
 *
 * @param source Anything with `headers` and a streamed `body`.
 * @param options Where files go, and limits.
 * @returns The entries, in order. A fault rejects with a `MultipartError`.
 */
export async function parseFormData(
  source: { headers: Headers; body: ReadableStream<Uint8Array> | null },
  options: FormDataOptions = {},
): Promise<FormData> {
  const limits = resolveFormLimits(options);
  const onFile = checkCallback("onFile", options.onFile);
  const { headers } = source;
  const type = headers.get("content-type");
  const isMultipart = /^\s*multipart\//i.test(type ?? "");
  if (!isMultipart && !URL_ENCODED.test(type ?? "")) throw notForm(type);
  const framing = isMultipart
    ? framingOf(type, limits.reader.strict)
    : undefined;
  if ("bodyUsed" in source && source.bodyUsed) {
    throw new TypeError("Cannot parse form: its body was read already");
  }
  // The length of a response may be that from before `fetch` decoded it.
  const request = "signal" in source ? source as Request : undefined;
  const reader = (source.body ?? new Blob().stream()).getReader();
  let body = bodyAsSent(reader, request);
  try {
    const codings = codingsToUndo(headers);
    // A multipart form marks its own end, unless a coding hides that.
    const marksItsEnd = framing && codings.length === 0;
    if (request && !marksItsEnd) signalOfCut(request);
    if (Number(headers.get("content-length")) > limits.maxTotalSize) {
      throw overLimit(limits, "maxTotalSize", limits.maxTotalSize);
    }
    for (const coding of codings) {
      body = await undoCoding(body, coding, framing?.boundary, limits);
    }
    return await (framing
      ? readMultipartForm(marksItsEnd ? reader : body, framing, limits, onFile)
      : readUrlEncoded(body, limits, charsetOf(type) ?? options.charset));
  } catch (error) {
    // Not awaited: cancelling a clone's body waits for its twin.
    body.cancel(error).catch(ignore);
    throw error;
  }
}

function notForm(type: string | null): MultipartError {
  return new MultipartError(
    "not_multipart",
    `Cannot parse form: Content-Type ${type === null ? "(none)" : show(type)}` +
      " is neither multipart nor URL-encoded",
  );
}
