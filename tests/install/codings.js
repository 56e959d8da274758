// Each coding, by each way that a handler can come by it. This runs on every
// runtime, against tests/support/coded_origin.js.

const get = (url, headers) => fetch(url, { headers });
const copy = (response) => new Response(response.body, response);

const WAYS = {
  fetched: (url) => get(url),
  copied: async (url) => copy(await get(url)),
  identity: (url) => get(url, { "accept-encoding": "identity" }),
  async made(url) {
    const response = await get(`${url}&unlabelled`);
    const headers = {
      "content-encoding": response.headers.get("coding"),
      "content-digest": "sha-256=:AA==:",
      etag: '"strong"',
    };
    return new Response(await response.arrayBuffer(), { headers });
  },
  async recompressed(url) {
    const response = await get(url.replace(/coding=[^&]*/, "coding=identity"));
    const body = response.body.pipeThrough(new CompressionStream("gzip"));
    const headers = new Headers(response.headers);
    headers.set("content-encoding", "gzip");
    headers.delete("content-length");
    return new Response(body, { headers });
  },
};

/** Answers with what `origin` has for the request's query. */
export function codedAnswer(request, origin) {
  const { search, searchParams } = new URL(request.url);
  return WAYS[searchParams.get("way")](origin + search);
}
