// Refuses what `Deno.serve` lets through, but could only be passed on with another meaning.

/** A name or an address, and a port. Deno pastes the Host header before the path. */
const HOST = /^(\[[\da-f:.]+\]|[\w.~%!$&'()*+,;=-]*)(:\d*)?$/i;

/** Gives the refusal of a request that cannot be read as its client meant it. */
export function refuseMalformed(
  { url, headers }: Request,
): Response | undefined {
  if (!HOST.test(headers.get("host") ?? "") || !URL.canParse(url)) {
    return new Response("The Host or the path is invalid\n", { status: 400 });
  }
  if (isStillCoded(headers.get("transfer-encoding"))) {
    const problem = "No Transfer-Encoding but chunked is supported\n";
    return new Response(problem, { status: 501 });
  }
}

/** Gives the refusal of a GET or HEAD that announces a body, which Deno drops. */
export function refuseDroppedBody(
  { method, headers }: Request,
): Response | undefined {
  const announcesBody = headers.has("transfer-encoding") ||
    Number(headers.get("content-length")) > 0;
  if (announcesBody && (method === "GET" || method === "HEAD")) {
    const problem = `A ${method} request cannot have a body\n`;
    return new Response(problem, { status: 400 });
  }
}

/** Whether a body with this Transfer-Encoding is still coded once its chunks are joined. */
export function isStillCoded(codings: string | null | undefined): boolean {
  return !/^(identity)?[\s,]*(chunked)?$/i.test(codings ?? "");
}
