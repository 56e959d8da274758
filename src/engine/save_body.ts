// Puts a request's body in a file, whole or not at all.
import { signalOfCut, wasCutShort } from "../internal/body_end.ts";
import { show } from "../internal/check_option.ts";
import { ignore } from "../internal/errors.ts";
import { nameBeside } from "../internal/name_beside.ts";
import { bodyMovers } from "./rebuild_request.ts";

type BodyReader = ReadableStreamDefaultReader<Uint8Array>;

/**
 * Saves the body of any request at `path`, in place of any file or link there.
 * The file appears whole or not at all, with the mode of an ordinary new file.
 * Its folder must exist. A body that a `FileStore` holds on the same file
 * system is moved, and any other is streamed. The body then counts as read.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { saveBody } from "@piecewise/http";
 *
 * const dir = await Deno.makeTempDir();
 * const request = new Request("http://127.0.0.1/", { method: "PUT", body: "Hi" });
 * await saveBody(request, `${dir}/greeting.txt`);
 * assertEquals(await Deno.readTextFile(`${dir}/greeting.txt`), "Hi");
 * await Deno.remove(dir, { recursive: true });
 * ```
 */
export async function saveBody(
  request: Request,
  path: string | URL,
): Promise<void> {
  const target = absolutePath(path);
  if (!request?.headers) {
    throw new TypeError(`saveBody needs a Request: got ${show(request)}`);
  }
  const { body } = request;
  if (request.bodyUsed || body?.locked) {
    throw new TypeError("The request's body has already been read");
  }
  signalOfCut(request);
  const reader = body?.getReader();
  try {
    const isMoved = body && await bodyMovers.get(body)?.(target);
    if (!isMoved) await streamTo(target, request, reader);
  } catch (error) {
    // A body of which nothing was read can still be saved somewhere else.
    if (request.bodyUsed) reader?.cancel(error).catch(ignore);
    reader?.releaseLock();
    throw error;
  }
  // Cancelling marks a body that was moved as read.
  reader?.cancel().catch(ignore);
}

function absolutePath(path: string | URL): string {
  // An import would keep mod.ts from loading in browsers.
  const { process } = globalThis;
  if (!process?.getBuiltinModule) {
    throw new TypeError("saveBody needs a runtime that has node:fs");
  }
  if (path instanceof URL || /^file:\/\//i.test(String(path))) {
    return process.getBuiltinModule("node:url").fileURLToPath(path);
  }
  if (typeof path !== "string" || path === "" || path.endsWith("/")) {
    throw new TypeError(`saveBody needs a file's path: got ${show(path)}`);
  }
  const paths = process.getBuiltinModule("node:path");
  // `resolve` would shorten `link/..` without following the link.
  return paths.isAbsolute(path) || paths.sep !== "/"
    ? paths.toNamespacedPath(path)
    : `${process.cwd()}/${path}`;
}

async function streamTo(
  target: string,
  request: Request,
  reader: BodyReader | undefined,
): Promise<void> {
  const fs = globalThis.process.getBuiltinModule("node:fs").promises;
  // The rename would fail too, but only after the body had been used up.
  if ((await fs.lstat(target).catch(ignore))?.isDirectory()) {
    throw new Error(`Cannot save the body: ${show(target)} is a folder`);
  }
  const draft = nameBeside(target);
  const file = await fs.open(draft, "wx");
  try {
    let bytes = 0;
    try {
      for (let next; (next = await reader?.read()) && !next.done;) {
        const chunk = next.value;
        if (!(chunk instanceof Uint8Array)) {
          throw new TypeError(`A body must give bytes: got ${show(chunk)}`);
        }
        for (let at = 0; at < chunk.length;) {
          at += (await file.write(chunk, at, chunk.length - at)).bytesWritten;
        }
        bytes += chunk.length;
      }
    } finally {
      await file.close();
    }
    if (await wasCutShort(request, bytes)) {
      throw new Error(`The request's body broke off after ${bytes} bytes`);
    }
    await fs.rename(draft, target);
  } catch (error) {
    await fs.unlink(draft).catch(ignore);
    throw error;
  }
}
