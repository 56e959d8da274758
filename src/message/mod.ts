/**
 * Messages as trees of parts, for batch APIs, mail and multi-range answers.
 *
 * @module
 */
export type {
  MessageInit,
  RequestMessageInit,
  ResponseMessageInit,
} from "./message.ts";
export { Message, RequestMessage, ResponseMessage } from "./message.ts";
export { partsAsResponses } from "./parts_as_responses.ts";
export type { MessageSource } from "./source.ts";
