// A server of compressed answers, and the check of a split server before it.
import { assertEquals, assertRejects } from "@std/assert";
import { Buffer } from "node:buffer";
import { createServer } from "node:http";
import zlib from "node:zlib";
import { splitFetch } from "../../mod.ts";
import { randomBytes, utf8 } from "./bytes.js";

const params = { [zlib.constants.BROTLI_PARAM_QUALITY]: 2 };
const brotli = (bytes) => zlib.brotliCompressSync(bytes, { params });

/** One stored block, which holds up to 128 KiB. */
function zstd(bytes) {
  const block = bytes.length << 3 | 1;
  const head = [
    0x28,
    0xb5,
    0x2f,
    0xfd,
    0,
    0x38,
    block,
    block >> 8,
    block >> 16,
  ];
  return Uint8Array.from([...head, ...bytes]);
}

const ENCODERS = {
  identity: (bytes) => bytes,
  gzip: zlib.gzipSync,
  "x-gzip": zlib.gzipSync,
  deflate: zlib.deflateSync,
  "raw-deflate": zlib.deflateRawSync,
  br: brotli,
  zstd,
  "gzip,br": (bytes) => brotli(zlib.gzipSync(bytes)),
};

const noise = randomBytes(150_000);
const CONTENTS = {
  empty: new Uint8Array(),
  // This is also a whole Brotli stream, of nothing.
  digit: utf8("3"),
  text: utf8("Zoë says hello. ".repeat(2000)),
  noise,
  // This starts like a stored block of Brotli that is 1 MiB long.
  lookalike: Uint8Array.from([0xf2, 0xff, 0xff, 0x01, ...noise]),
  archive: zlib.gzipSync(noise),
};

/** Serves `?content&coding`, with the flags `chunked`, `cut` and `unlabelled`. */
export async function codedOrigin() {
  const server = createServer((request, response) => {
    const query = new URL(request.url, "http://127.0.0.1").searchParams;
    const [content, coding] = [query.get("content"), query.get("coding")];
    let body = ENCODERS[coding](CONTENTS[content]);
    if (query.has("cut")) body = body.subarray(0, body.length >> 1);
    const label = query.has("unlabelled") ? "coding" : "content-encoding";
    response.writeHead(200, {
      [label]: coding.replace("raw-", ""),
      "content-type": query.get("type") ??
        (content === "archive" ? "application/gzip" : "image/x-test"),
      "content-digest": "sha-256=:AA==:",
      etag: '"strong"',
      ...!query.has("chunked") && { "content-length": body.length },
    });
    response.write(body);
    response.end();
  });
  await new Promise((done) => server.listen(0, "127.0.0.1", done));
  return {
    url: `http://127.0.0.1:${server.address().port}/`,
    [Symbol.asyncDispose]() {
      server.closeAllConnections();
      return new Promise((done) => server.close(done));
    },
  };
}

function* queries() {
  for (const coding of ["gzip", "x-gzip", "deflate", "raw-deflate", "br"]) {
    for (const content of Object.keys(CONTENTS)) {
      yield `coding=${coding}&content=${content}&way=made`;
      for (const way of ["fetched", "copied"]) {
        for (const flag of ["", "&chunked"]) {
          yield `coding=${coding}&content=${content}&way=${way}${flag}`;
        }
      }
      yield `coding=${coding}&content=${content}&way=identity`;
    }
  }
  for (const content of ["text", "noise"]) {
    yield `coding=br&content=${content}&way=identity&chunked`;
    yield `coding=gzip&content=${content}&way=recompressed`;
  }
  for (const way of ["made", "fetched", "copied"]) {
    for (const coding of ["zstd", "gzip,br"]) {
      yield `coding=${coding}&content=text&way=${way}`;
    }
  }
}

/** `url` is a split server whose handler is `codedAnswer`. */
export async function checkCodings(url) {
  const wrong = [];
  for (const query of queries()) {
    try {
      const response = await splitFetch(`${url}?${query}`);
      const { headers } = response;
      const kept = headers.get("content-encoding");
      let expected = CONTENTS[new URLSearchParams(query).get("content")];
      if (kept === "zstd" || kept === "gzip,br") {
        expected = ENCODERS[kept](expected);
      } else {
        const fields = [
          kept,
          headers.get("etag"),
          headers.get("content-digest"),
        ];
        if (fields.some(Boolean)) wrong.push(`${query}: ${fields}`);
      }
      if (Buffer.compare(await response.bytes(), expected) !== 0) {
        wrong.push(`${query}: wrong bytes`);
      }
    } catch (error) {
      wrong.push(`${query}: ${error.message}`);
    }
  }
  assertEquals(wrong, []);

  const failing = ["gzip", "deflate", "raw-deflate", "br"].flatMap((coding) =>
    ["text", "noise"].map((content) =>
      `coding=${coding}&content=${content}&way=made&cut`
    )
  );
  failing.push(
    "coding=gzip&content=archive&way=fetched&chunked&type=application/octet-stream",
  );
  for (const query of failing) {
    await assertRejects(
      () => splitFetch(`${url}?${query}`),
      Error,
      "The handler failed",
      query,
    );
  }
}
