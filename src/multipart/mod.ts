/**
 * Multipart bodies of every subtype: a streaming parser and an encoder.
 *
 * @module
 */
export type { ContentRange } from "./headers/content_range.ts";
export { encodeMultipart } from "./encode/encode.ts";
export type {
  EncodedMultipart,
  EncodeMultipartOptions,
} from "./encode/encode.ts";
export type { MultipartPartInit } from "./encode/encode_part.ts";
export { MultipartError } from "./error.ts";
export type { MultipartErrorCode } from "./error.ts";
export { parseFormData } from "./form/parse_form_data.ts";
export type { FormDataOptions } from "./form/options.ts";
export type {
  MultipartOptions,
  MultipartStreamOptions,
} from "./parse/options.ts";
export { MultipartParser } from "./parse/parser.ts";
export type { MultipartParserOptions } from "./parse/parser.ts";
export { MultipartPart } from "./parse/part.ts";
export { MultipartStream, parseMultipart } from "./parse/stream.ts";
export { TransferDecoderStream } from "./parse/transfer_decoder.ts";
