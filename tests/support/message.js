import fc from "fast-check";
import { Message, RequestMessage, ResponseMessage } from "../../mod.ts";
import { fromLatin1, latin1 } from "./multipart.js";

/** A message of a given type. `content` is its body, or an array of its parts. */
export const typed = (type, content, options) =>
  new Message({
    headers: { "content-type": type },
    [Array.isArray(content) ? "parts" : "body"]: content,
  }, options);

/** The message as a receiver would have it: from its headers and bytes alone. */
export const reread = ({ headers, body }, options) =>
  new Message({ headers, body }, options);

/** A whole tree as plain data. */
export function outline(message) {
  const parts = message.parts().map(outline);
  const { method, url, status, statusText, protocol } = message;
  return {
    line: protocol ? [method ?? status, url ?? statusText, protocol] : [],
    headers: Object.fromEntries(message.headers),
    content: parts.length > 0 ? parts : fromLatin1(message.body),
  };
}

/** Builds a message from a value of `trees`. */
export function build({ line = {}, headers, content }) {
  const kind = line.url ? RequestMessage : line.status && ResponseMessage;
  return new (kind ?? Message)({
    ...line,
    headers,
    ...Array.isArray(content)
      ? { parts: content.map(build) }
      : { body: latin1(content) },
  });
}

const oneOf = fc.constantFrom;
const lines = fc.oneof(
  fc.record({
    method: oneOf("POST", "PATCH"),
    url: oneOf("/a?b=c", "http://x/"),
  }),
  fc.record({
    status: oneOf(200, 404),
    protocol: oneOf("HTTP/1.0", "HTTP/1.1"),
  }),
);
const bodies = fc.string({
  unit: oneOf("a", "\r\n", "\n", "\r", "--", "--b", ":", " ", "\0", "\xff"),
});
const node = (types, content) =>
  fc.record({
    headers: fc.record({
      "content-type": oneOf(...types),
      "x-note": oneOf("a", "b; c=d", "\xe9"),
    }, { requiredKeys: ["content-type"] }),
    content,
  });

/** Descriptions of trees with every kind of container. */
export const trees = fc.letrec((tie) => ({
  tree: fc.oneof(
    { maxDepth: 5, depthSize: "medium" },
    node(["text/plain", "image/png"], bodies),
    node(
      ["multipart/mixed", 'multipart/related; type="a/b"'],
      fc.array(tie("tree"), { minLength: 1, maxLength: 4 }),
    ),
    node(["message/rfc822"], fc.tuple(tie("tree"))),
    node(
      ["message/http", "application/http"],
      fc.tuple(tie("tree"), lines).map(([tree, line]) => [{ ...tree, line }]),
    ),
  ),
})).tree;
