// Serves the files in one folder, and nothing outside it.
import { ignore } from "../../internal/errors.ts";
import { serveRanges } from "../../ranges/mod.ts";
import { join } from "../../internal/std.ts";
import type { Handler } from "./listen.ts";

const headers = { "x-content-type-options": "nosniff" };

/** Throws unless `dir` is a folder. */
export async function folderHandler(dir: string): Promise<Handler> {
  if (!await isFolder(dir)) {
    throw new Error(`${dir} is not a folder`);
  }
  // With its separator, so that a neighbour whose name starts alike is outside.
  const root = join(await Deno.realPath(dir), "/");
  return async (request) => {
    const { pathname, search } = new URL(request.url);
    const file = pathname.endsWith("/") ? `${pathname}index.html` : pathname;
    const path = await locate(root, file).catch(ignore);
    if (!path) return new Response("Not found\n", { status: 404 });
    if (file === pathname && await isFolder(path)) {
      // Relative, so that it holds behind a proxy's prefix and names no host.
      const location = `./${pathname.split("/").at(-1)}/${search}`;
      return new Response(null, { status: 301, headers: { location } });
    }
    return await serveRanges(request, path, { headers });
  };
}

async function isFolder(path: string): Promise<boolean> {
  return (await Deno.stat(path).catch(ignore))?.isDirectory ?? false;
}

async function locate(
  root: string,
  pathname: string,
): Promise<string | undefined> {
  const names = pathname.split("/").map(decodeURIComponent);
  if (names.some((name) => name === ".." || /[/\\]/.test(name))) {
    return undefined;
  }
  // The real path, so that no link leads out.
  const path = await Deno.realPath(join(root, ...names));
  return path.startsWith(root) ? path : undefined;
}
