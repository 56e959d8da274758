// The three public classes: thin faces on a `TreeNode`. They share a file
// because each of them can hold, and so must make, the others.
import { show } from "../internal/check_option.ts";
import { decodeText } from "../multipart/headers/charset.ts";
import {
  type MultipartOptions,
  resolveLimits,
} from "../multipart/parse/options.ts";
import { Reading } from "./reading.ts";
import { copyBody, type MessageSource, readSource } from "./source.ts";
import {
  type RequestLine,
  requestLine,
  type StatusLine,
  statusLine,
} from "./start_line.ts";
import { resolveTarget } from "./target.ts";
import { TreeNode } from "./tree_node.ts";

/** What a {@linkcode Message} starts with. */
export interface MessageInit {
  /** The headers, which are copied. */
  headers?: HeadersInit;
  /** The content, which is copied. Text becomes UTF-8. */
  body?: string | ArrayBuffer | ArrayBufferView | null;
  /** In place of `body`: the parts, as for `setParts`. */
  parts?: Iterable<Message>;
}

/** What a {@linkcode RequestMessage} starts with. */
export interface RequestMessageInit extends MessageInit {
  /** The method, by default GET. */
  method?: string;
  /** The target, absolute or relative, by default `/`. */
  url?: string | URL;
  /** The version, by default `HTTP/1.1`. */
  protocol?: string;
}

/** What a {@linkcode ResponseMessage} starts with. */
export interface ResponseMessageInit extends MessageInit {
  /** The status code, by default 200. */
  status?: number;
  /** The reason phrase, by default the usual one. */
  statusText?: string;
  /** The version, by default `HTTP/1.1`. */
  protocol?: string;
}

const DEFAULT_MAX_TOTAL_SIZE = 64 * 1024 * 1024;
const nodes = new WeakMap<Message, TreeNode>();
const messages = new WeakMap<TreeNode, Message>();

function nodeOf(message: Message): TreeNode {
  const node = nodes.get(message);
  if (node) return node;
  throw new TypeError(`A part must be a Message: got ${show(message)}`);
}

function bind(message: Message, node: TreeNode): Message {
  nodes.set(message, node);
  messages.set(node, message);
  return message;
}

function messageOf(node: TreeNode): Message {
  const { start } = node;
  const kind = start && ("method" in start ? RequestMessage : ResponseMessage);
  return messages.get(node) ??
    bind(Object.create((kind ?? Message).prototype), node);
}

/**
 * Headers and a body in memory, and the parts that the body holds. A part is
 * read-only while it has a parent.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { Message } from "@piecewise/http";
 *
 * const mail = new Message({ body: "See the attachment." });
 * mail.addPart(new Message({ headers: { "content-id": "<a>" }, body: "Here" }));
 *
 * const received = await Message.from(mail.toResponse());
 * const [letter, attachment] = received.parts();
 * assertEquals(letter.text(), "See the attachment.");
 * assertEquals(attachment.parent === received, true);
 * ```
 */
export class Message {
  /** `options` are the strictness and limits with which parts are read. */
  constructor(init: MessageInit = {}, options: MultipartOptions = {}) {
    const { headers, body, parts } = init;
    if (parts && body != null) {
      throw new TypeError("A message takes a body or parts, not both");
    }
    const node = new TreeNode(
      { headers, body: copyBody(body), start: startOf(this, init) },
      new Reading(resolveLimits(options)),
    );
    bind(this, node);
    if (parts) this.setParts(parts);
  }

  /** Reads a request into memory. `maxTotalSize` defaults to 64 MiB. */
  static from(
    source: Request,
    options?: MultipartOptions,
  ): Promise<RequestMessage>;
  /** Reads a response into memory. `maxTotalSize` defaults to 64 MiB. */
  static from(
    source: Response,
    options?: MultipartOptions,
  ): Promise<ResponseMessage>;
  /** Reads anything with `headers` and a `body`, such as a `MultipartPart`. */
  static from(
    source: MessageSource,
    options?: MultipartOptions,
  ): Promise<Message>;
  static async from(
    source: MessageSource,
    options: MultipartOptions = {},
  ): Promise<Message> {
    const maxTotalSize = options.maxTotalSize ?? DEFAULT_MAX_TOTAL_SIZE;
    const limits = resolveLimits({ ...options, maxTotalSize });
    const fields = await readSource(source, limits.maxTotalSize);
    fields.start ??= nodes.get(source as Message)?.start;
    return messageOf(new TreeNode(fields, new Reading(limits)));
  }

  /** The headers. A `Content-Length` among them follows the body. */
  get headers(): Headers {
    return nodeOf(this).headers;
  }

  /** A copy of the body. Setting it makes the former parts independent. */
  get body(): Uint8Array<ArrayBuffer> {
    return nodeOf(this).body();
  }

  set body(body: MessageInit["body"]) {
    nodeOf(this).setBody(copyBody(body));
  }

  /** The message that holds this part. A top message has none. */
  get parent(): Message | undefined {
    const { parent } = nodeOf(this);
    return parent && messageOf(parent);
  }

  /** The body as text, by its charset, its form's, the option, or as UTF-8. */
  text(): string {
    const { type, headers, reading } = nodeOf(this);
    return decodeText(this.body, type, reading.textCharset(headers));
  }

  /**
   * The parts of a `multipart/*`, `message/*` or `application/http` body, and
   * otherwise none. Throws a `MultipartError` if the body is malformed,
   * unless `onDefect` was given and the fault can be passed.
   */
  parts(): Message[] {
    return nodeOf(this).parts().map(messageOf);
  }

  /** Replaces the content. A type that holds no parts becomes multipart/mixed. */
  setParts(parts: Iterable<Message>): void {
    nodeOf(this).setParts([...parts].map(nodeOf));
  }

  /** Appends a part. Content that was not multipart first becomes part 1. */
  addPart(part: Message): void {
    nodeOf(this).addPart(nodeOf(part));
  }

  /** This message, and then all parts within it, depth first. */
  *walk(): Generator<Message, void, undefined> {
    yield this;
    for (const part of this.parts()) yield* part.walk();
  }

  /** A deep copy that has no parent, and so can be changed. */
  clone(): this {
    const copy = Object.create(Object.getPrototypeOf(this));
    return bind(copy, nodeOf(this).clone()) as this;
  }

  /** A `Response` with these headers and this body, and any status of its own. */
  toResponse(): Response {
    const { start, headers, size } = nodeOf(this);
    return new Response(size > 0 ? this.body : null, { ...start, headers });
  }
}

/**
 * A {@linkcode Message} with a request line.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { Message, RequestMessage } from "@piecewise/http";
 *
 * const call = new Message({
 *   headers: { "content-type": "application/http" },
 *   parts: [new RequestMessage({ method: "DELETE", url: "/notes/7" })],
 * });
 * assertEquals(call.text(), "DELETE /notes/7 HTTP/1.1\r\n\r\n");
 * ```
 */
export class RequestMessage extends Message {
  /** Throws a `TypeError` if a field cannot be written in a request line. */
  constructor(init: RequestMessageInit = {}, options?: MultipartOptions) {
    super(init, options);
  }

  /** The method. */
  get method(): string {
    return (nodeOf(this).start as RequestLine).method;
  }

  set method(method: string) {
    nodeOf(this).changeStart({ method });
  }

  /** The target as it was given, which may be relative. */
  get url(): string {
    return (nodeOf(this).start as RequestLine).url;
  }

  set url(url: string | URL) {
    nodeOf(this).changeStart({ url: url instanceof URL ? url.href : url });
  }

  /** The version of HTTP. */
  get protocol(): string {
    return nodeOf(this).start!.protocol;
  }

  set protocol(protocol: string) {
    nodeOf(this).changeStart({ protocol });
  }

  /**
   * A `Request`. A relative `url` is resolved against `base`, or else the
   * request that holds this one, or else the Host header.
   */
  toRequest(base?: string | URL): Request {
    const node = nodeOf(this);
    const { method, headers } = this;
    const body = node.size > 0 ? this.body : null;
    return new Request(resolveTarget(node, base), { method, headers, body });
  }
}

/**
 * A {@linkcode Message} with a status line.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { Message, ResponseMessage } from "@piecewise/http";
 *
 * const [answer] = new Message({
 *   headers: { "content-type": "message/http" },
 *   body: "HTTP/1.1 404\n\nNo such note",
 * }).parts();
 * assertEquals(answer instanceof ResponseMessage && answer.status, 404);
 * ```
 */
export class ResponseMessage extends Message {
  /** Throws a `TypeError` if a field cannot be written in a status line. */
  constructor(init: ResponseMessageInit = {}, options?: MultipartOptions) {
    super(init, options);
  }

  /** The status code. */
  get status(): number {
    return (nodeOf(this).start as StatusLine).status;
  }

  set status(status: number) {
    nodeOf(this).changeStart({ status });
  }

  /** The reason phrase, which may be empty. */
  get statusText(): string {
    return (nodeOf(this).start as StatusLine).statusText;
  }

  set statusText(statusText: string) {
    nodeOf(this).changeStart({ statusText });
  }

  /** The version of HTTP. */
  get protocol(): string {
    return nodeOf(this).start!.protocol;
  }

  set protocol(protocol: string) {
    nodeOf(this).changeStart({ protocol });
  }
}

function startOf(
  message: Message,
  init: RequestMessageInit & ResponseMessageInit,
): TreeNode["start"] {
  if (message instanceof RequestMessage) return requestLine(init);
  if (message instanceof ResponseMessage) return statusLine(init);
}
