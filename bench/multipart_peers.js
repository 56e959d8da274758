// Each parser behind one interface: it reads `chunks`, calls `out.part(name)`
// for each part and `out.data(bytes)` for each piece of a body.
import * as remix from "@remix-run/multipart-parser";
import busboy from "busboy";
import * as multipasta from "multipasta";
import * as multipastaWeb from "multipasta/web";
import * as multitars from "multitars";
import { Buffer } from "node:buffer";
import { MultipartParser, parseMultipart } from "../mod.ts";

const REMIX_LIMITS = {
  maxFileSize: Infinity,
  maxParts: Infinity,
  maxTotalSize: Infinity,
};

/** Parsers that are pushed chunks. Headers stay unread where a parser allows it. */
export const CORES = {
  piecewise({ boundary, chunks }, out) {
    const parser = new MultipartParser({
      boundary,
      headerAs: "unparsed",
      onHeader: () => out.part(),
      onBody: (chunk) => out.data(chunk),
    });
    for (const chunk of chunks) parser.parse(chunk);
    parser.finish();
  },
  remix({ boundary, chunks }, out) {
    const options = { boundary, ...REMIX_LIMITS };
    for (const part of remix.parseMultipart(chunks, options)) {
      out.part();
      for (const chunk of part.content) out.data(chunk);
    }
  },
  multipasta({ contentType, chunks }, out) {
    const parser = multipasta.make({
      headers: { "content-type": contentType },
      onFile() {
        out.part();
        return (chunk) => chunk && out.data(chunk);
      },
      onField() {},
      onError(error) {
        throw new Error(error._tag);
      },
      onDone() {},
    });
    for (const chunk of chunks) parser.write(chunk);
    parser.end();
  },
  busboy: ({ contentType, chunks }, out) =>
    new Promise((resolve, reject) => {
      const parser = busboy({ headers: { "content-type": contentType } });
      parser.on("file", (_, file) => {
        out.part();
        file.on("data", (chunk) => out.data(chunk));
      }).on("close", resolve).on("error", reject);
      for (const { buffer, byteOffset, length } of chunks) {
        parser.write(Buffer.from(buffer, byteOffset, length));
      }
      parser.end();
    }),
};

function streamOf(chunks) {
  let index = 0;
  return new ReadableStream({
    pull: (source) =>
      index < chunks.length ? source.enqueue(chunks[index++]) : source.close(),
  }, { highWaterMark: 0 });
}

async function drain(stream, out) {
  const reader = stream.getReader();
  for (let read; !(read = await reader.read()).done;) out.data(read.value);
}

/** Parsers that read a Web stream. Each reads bodies in its fastest way. */
export const STREAMS = {
  async piecewise({ contentType, chunks, small }, out) {
    const headers = new Headers({ "content-type": contentType });
    for await (
      const part of parseMultipart({ headers, body: streamOf(chunks) })
    ) {
      out.part(part.name);
      if (small) out.data(await part.bytes());
      else await drain(part.body, out);
    }
  },
  async remix({ boundary, chunks }, out) {
    const options = { boundary, ...REMIX_LIMITS };
    for await (
      const part of remix.parseMultipartStream(streamOf(chunks), options)
    ) {
      out.part(part.name);
      for (const chunk of part.content) out.data(chunk);
    }
  },
  async multipasta({ contentType, chunks }, out) {
    const headers = new Headers({ "content-type": contentType });
    const parser = multipastaWeb.make({ headers });
    for await (const part of streamOf(chunks).pipeThrough(parser)) {
      out.part(part.info.name);
      await drain(part.readable, out);
    }
  },
  async multitars({ contentType, chunks }, out) {
    const parts = multitars.parseMultipart(streamOf(chunks), { contentType });
    for await (const part of parts) {
      out.part(part.name);
      await drain(part.stream(), out);
    }
  },
};
