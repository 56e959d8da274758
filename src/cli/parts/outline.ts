// A message's tree as plain data, with each leaf's content decoded.
import { describeError } from "../../internal/errors.ts";
import { extension, extname } from "../../internal/std.ts";
import { MultipartError } from "../../multipart/error.ts";
import { containerOf } from "../../message/read_parts.ts";
import { formatStartLine } from "../../message/start_line.ts";
import type { TreeNode } from "../../message/tree_node.ts";
import {
  decodeByteString,
  fromByteString,
  toByteString,
} from "../../internal/byte_string.ts";
import { unescapeHex } from "../../multipart/headers/extended_value.ts";
import { recodeHeader } from "../../multipart/headers/charset.ts";
import {
  dispositionName,
  fileNameOf,
} from "../../multipart/headers/disposition.ts";
import { parseParameters } from "../../multipart/headers/parameters.ts";
import { safeName } from "../safe_name.ts";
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

/** Reads all of the tree, and tells `onDefect` of content that is damaged. */
export function outline(
  node: TreeNode,
  part: string,
  onDefect: (defect: MultipartError) => void,
): Outline {
  const header = (name: string): string => node.headers.get(name) ?? "";
  const type = parseParameters(node.type ?? "");
  const disposition = parseParameters(
    recodeHeader(header("content-disposition"), node.reading.formCharset),
  );
  const described: Outline = {
    part,
    startLine: node.start && formatStartLine(node.start).trim(),
    type: type.type || undefined,
    name: dispositionName(disposition, "name"),
    filename: fileNameOf(disposition, node.type),
    range: header("content-range") || undefined,
    size: node.size,
    headers: Object.fromEntries(
      [...node.headers.keys()].map((
        name,
      ) => [name, decodeByteString(header(name))]),
    ),
  };
  const encoding = header("content-transfer-encoding");
  const decode = transferDecoder(encoding);
  // Other message types, such as a delivery report, are content to their readers.
  const isOpened = containerOf(type.type) === "multipart" ||
    (!decode &&
      /^(message\/(rfc822|global|http)|application\/http)$/.test(type.type));
  const subject = part ? `part ${part}` : "the top message";
  if (
    isOpened && node.size === 0 && !node.start &&
    type.parameters.has("boundary")
  ) {
    const message = `Cannot parse ${subject}: it ends before any delimiter`;
    onDefect(new MultipartError("truncated_preamble", message));
  }
  // A body in which a defect hides all parts is saved as one piece.
  if (isOpened && node.readableParts()) {
    const parts = node.parts().map((child, index) =>
      outline(child, `${part && `${part}.`}${index + 1}`, onDefect)
    );
    return { ...described, parts };
  }
  let content: Uint8Array = node.body();
  try {
    content = decode ? decode(content) : content;
  } catch (error) {
    const message = `Cannot decode ${subject}: ${describeError(error)}`;
    onDefect(new MultipartError("invalid_base64", message));
    content = transferDecoder(encoding)!(soundBase64(content));
  }
  const filename = described.filename ??
    (node.start ? undefined : nameAt(header("content-location"), type.type));
  return { ...described, filename, size: content.length, content };
}

/** Without foreign characters, and without a last digit that makes no byte. */
function soundBase64(damaged: Uint8Array): Uint8Array {
  const pieces = toByteString(damaged).replace(/[^A-Za-z\d+/=]+/g, "").split(
    "=",
  )
    .map((piece) => piece.length % 4 === 1 ? piece.slice(0, -1) : piece);
  return fromByteString(pieces.join("="));
}

/** A page that was saved as MHTML names its files only by their URLs. */
function nameAt(location: string, type: string): string | undefined {
  if (/^(cid|data|about|blob|urn):/i.test(location)) return undefined;
  const path = location.replace(/^([a-z][\w+.-]*:)?\/\/[^/?#]*|[?#].*/gi, "");
  const name = safeName(decodeByteString(unescapeHex(path, "%")));
  const ending = name && !extname(name) && extension(type);
  return ending ? `${name}.${ending}` : name;
}
