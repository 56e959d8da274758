import { signalOfCut } from "../../internal/body_end.ts";
import { checkCallback, show } from "../../internal/check_option.ts";
import { ignore } from "../../internal/errors.ts";
import { charsetOf } from "../headers/charset.ts";
import { framingOf } from "../headers/content_type.ts";
import { MultipartError } from "../error.ts";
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
 * want them. Any error cancels the body.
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
  const framing = isMultipart && framingOf(type, limits.reader.strict);
  if ("bodyUsed" in source && source.bodyUsed) {
    throw new TypeError("Cannot parse form: its body was read already");
  }
  // The length of a response may be that from before `fetch` decoded it.
  const request = "signal" in source ? source as Request : undefined;
  if (request && !framing) signalOfCut(request);
  const body = (source.body ?? new Blob().stream()).getReader();
  try {
    if (Number(headers.get("content-length")) > limits.maxTotalSize) {
      throw overLimit(limits, "maxTotalSize", limits.maxTotalSize);
    }
    return await (framing
      ? readMultipartForm(body, framing, limits, onFile)
      : readUrlEncoded(
        body,
        limits,
        charsetOf(type) ?? options.charset,
        request,
      ));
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
