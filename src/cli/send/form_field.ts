// Reads the value of one `--form`, as curl does.
import { show } from "../../internal/check_option.ts";
import { contentType, extname } from "../../internal/std.ts";
import { UsageError } from "../arguments.ts";

export interface FormField {
  name: string;
  /** The text, or the path of the file that holds the content. */
  content: string;
  isPath: boolean;
  type?: string;
  filename?: string;
}

/** Matches a quoted word, or all up to the next known setting, so that a type keeps its charset. */
const WORD =
  /^(?:"((?:[^"\\]|\\.)*)"\s*|(.*?))(?:;\s*(type|filename|headers|encoder)=|$)/is;

/** The Content-Type that a file's name suggests. */
export function typeOfFile(path: string): string {
  return contentType(extname(path)) ?? "application/octet-stream";
}

/** Reads `name=text`, `name=@file` or `name=<file`, with `;type=` and `;filename=`. */
export function parseFormField(text: string): FormField {
  const [, name, sign, value] = /^([^=]+)=([@<]?)(.*)$/s.exec(text) ?? [];
  if (!name) throw new UsageError("--form must be NAME=TEXT or NAME=@FILE");
  const words: Record<string, string | undefined> = {};
  for (let rest = value, key = "content"; key;) {
    if (key === "headers" || key === "encoder") {
      throw new UsageError(`--form takes ;type= and ;filename=, not ;${key}=`);
    }
    const [whole, quoted, bare, next] = WORD.exec(rest)!;
    words[key] = quoted?.replace(/\\(["\\])/g, "$1") ?? bare;
    [rest, key] = [rest.slice(whole.length), next?.toLowerCase()];
  }
  let { content = "", type, filename } = words;
  if (sign && !content) {
    throw new UsageError(`--form ${show(name)} needs a file after ${sign}`);
  }
  if (sign === "@") {
    const separator = Deno.build.os === "windows" ? /[\\/]/ : "/";
    filename ??= content.split(separator).at(-1);
    type ??= typeOfFile(extname(filename!) ? filename! : content);
  }
  return { name, content, isPath: sign !== "", type, filename };
}
