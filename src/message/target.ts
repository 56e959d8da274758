// The absolute URL of a request whose target may be relative.
import { show } from "../internal/check_option.ts";
import type { RequestLine } from "./start_line.ts";
import type { TreeNode } from "./tree_node.ts";

/** Resolves against `base`, the nearest request above, or the Host header. */
export function resolveTarget(request: TreeNode, base?: string | URL): URL {
  const { url } = request.start as RequestLine;
  const resolved = tryResolve(request, base);
  if (resolved) return resolved;
  throw new TypeError(
    `Cannot make a Request for ${show(url)}: give toRequest a base URL`,
  );
}

function tryResolve(
  node: TreeNode | undefined,
  base: string | URL | undefined,
): URL | undefined {
  while (node && !(node.start && "url" in node.start)) node = node.parent;
  if (!node) return undefined;
  const host = node.headers.get("host");
  base ??= tryResolve(node.parent, undefined) ??
    (host === null ? undefined : `http://${host}`);
  // In a request line, `//x/y` is a path, and must not lead to the host x.
  const target = (node.start as RequestLine).url
    .replace(/^(?=[/\\]{2})/, "/.");
  return URL.canParse(target, base) ? new URL(target, base) : undefined;
}
