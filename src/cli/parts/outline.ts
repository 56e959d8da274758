// A message's tree as plain data, with each leaf's content decoded.
import { describeError } from "../../internal/errors.ts";
import { containerOf } from "../../message/read_parts.ts";
import { formatStartLine } from "../../message/start_line.ts";
import type { TreeNode } from "../../message/tree_node.ts";
import { guardPart } from "../../multipart/boundary.ts";
import { decodeByteString } from "../../internal/byte_string.ts";
import { dispositionName } from "../../multipart/disposition.ts";
import {
  type Parameterized,
  parseParameters,
} from "../../multipart/parameters.ts";
import { transferDecoder } from "./transfer_encoding.ts";

/** One node. All but `content` is printed by `--json`, so names never change. */
export interface Outline {
  /** The place, such as `2.1`. It is empty at the top. */
  part: string;
  startLine?: string;
  type?: string;
  name?: string;
  filename?: string;
  range?: string;
  /** Of a leaf, the decoded size. */
  size: number;
  headers: Record<string, string>;
  /** Where `--extract` has put it. */
  file?: string;
  parts?: Outline[];
  content?: Uint8Array;
}

/** Reads all of the tree, and throws for any fault in it. */
export function outline(node: TreeNode, part = ""): Outline {
  const header = (name: string): string => node.headers.get(name) ?? "";
  const type = parseParameters(header("content-type"));
  const disposition = parseParameters(header("content-disposition"));
  const described: Outline = {
    part,
    startLine: node.start && formatStartLine(node.start).trim(),
    type: type.type || undefined,
    name: dispositionName(disposition, "name"),
    // Older mail has the file's name in its type.
    filename: dispositionName(disposition, "filename") ??
      dispositionName(type, "name"),
    range: header("content-range") || undefined,
    size: node.size,
    headers: Object.fromEntries(
      [...node.headers.keys()].map((
        name,
      ) => [name, decodeByteString(header(name))]),
    ),
  };
  const decode = transferDecoder(header("content-transfer-encoding"));
  // Other message types, such as a delivery report, are content to their readers.
  const isOpened = containerOf(type.type) === "multipart" ||
    (!decode &&
      /^(message\/(rfc822|global|http)|application\/http)$/.test(type.type));
  if (isOpened) {
    checkLineEnds(node, type);
    const parts = node.parts().map((child, index) =>
      outline(child, `${part && `${part}.`}${index + 1}`)
    );
    return { ...described, parts };
  }
  try {
    const content = decode ? decode(node.body()) : node.body();
    return { ...described, size: content.length, content };
  } catch (error) {
    throw new Error(`Cannot decode part ${part}: ${describeError(error)}`);
  }
}

/** A delimiter with another line end than the first would pass for content. */
function checkLineEnds(
  node: TreeNode,
  { type, parameters }: Parameterized,
): void {
  if (containerOf(type) !== "multipart" || type.endsWith("byteranges")) return;
  const boundary = parameters.get("boundary")!;
  for (const part of node.parts()) {
    guardPart(boundary, "Line ends are mixed: a part", part.pieces());
  }
}
