/**
 * Multipart bodies of every subtype: a streaming parser and an encoder.
 *
 * @module
 */
export type { ContentRange } from "./content_range.ts";
export { encodeMultipart } from "./encode.ts";
export type { EncodedMultipart, EncodeMultipartOptions } from "./encode.ts";
export type { MultipartPartInit } from "./encode_part.ts";
export { MultipartError } from "./error.ts";
export type { MultipartErrorCode } from "./error.ts";
export { parseFormData } from "./form_data.ts";
export type { FormDataOptions } from "./form_data_options.ts";
export type { MultipartOptions, MultipartStreamOptions } from "./options.ts";
export { MultipartParser } from "./parser.ts";
export type { MultipartParserOptions } from "./parser.ts";
export { MultipartPart } from "./part.ts";
export { MultipartStream, parseMultipart } from "./stream.ts";
export { TransferDecoderStream } from "./transfer_decoder.ts";
