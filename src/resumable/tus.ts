// The headers and statuses of tus 1.0.
import { show } from "../internal/check_option.ts";
import { codingOf, declaredBytes } from "../internal/http.ts";
import { reply, withHeaders } from "./answer.ts";
import { algorithms, Checksum } from "./checksum.ts";
import {
  type Dialect,
  LARGEST_NUMBER,
  mediaType,
  type Offer,
} from "./dialect.ts";
import { readBase64 } from "./head.ts";
import {
  refusalHeaders,
  statusOfFailedHead,
  UploadRefusal,
  wrongOffset,
} from "./refusal.ts";
import {
  cautiousOffset,
  type FinishedUpload,
  lacksSuccess,
  type UnfinishedUpload,
} from "./state.ts";

const VERSION = "1.0.0";
const OURS = { "tus-resumable": VERSION };
const BODY_TYPE = "application/offset+octet-stream";
const EXTENSIONS =
  "creation,creation-with-upload,creation-defer-length,expiration,checksum,termination";
/** An HTTP date has four digits for its year. */
const LATEST_DATE = Date.UTC(9999, 0);

/** The headers that OPTIONS gets. */
export function tusOffer({ maxBytes }: Offer): Record<string, string> {
  return {
    ...OURS,
    "tus-version": VERSION,
    "tus-extension": EXTENSIONS,
    "tus-max-size": String(maxBytes),
    "tus-checksum-algorithm": algorithms().join(","),
  };
}

/** tus 1.0. */
export const TUS: Dialect = {
  name: "tus",
  endsAtLength: true,

  checkVersion(headers, method) {
    const version = headers.get("tus-resumable");
    // A GET is no part of tus, so any client may fetch the answer.
    if (version === VERSION || (version === null && method === "GET")) return;
    throw new UploadRefusal(
      412,
      `Tus-Resumable must be ${VERSION}: got ${show(version ?? "")}`,
      { fault: "version" },
    );
  },

  readCreation(headers) {
    if (headers.has("upload-concat")) {
      throw new UploadRefusal(
        400,
        "Upload-Concat is not offered: send the file as one upload",
      );
    }
    const length = readNumber(headers, "Upload-Length");
    const deferral = headers.get("upload-defer-length");
    if (deferral !== null && deferral !== "1") {
      throw new UploadRefusal(
        400,
        `Upload-Defer-Length must be 1: got ${show(deferral)}`,
      );
    }
    if ((length === undefined) === (deferral === null)) {
      throw new UploadRefusal(
        400,
        "Give either Upload-Length or Upload-Defer-Length",
      );
    }
    const hasBody = mediaType(headers) === BODY_TYPE ||
      Boolean(declaredBytes(headers));
    return {
      length,
      hasBody,
      checksum: hasBody ? readBodyHeaders(headers) : undefined,
    };
  },

  readAppend(headers) {
    const checksum = readBodyHeaders(headers);
    const offset = readNumber(headers, "Upload-Offset");
    if (offset === undefined) {
      throw new UploadRefusal(400, "Upload-Offset is missing");
    }
    return {
      offset,
      hasBody: true,
      length: readNumber(headers, "Upload-Length"),
      checksum,
    };
  },

  acknowledge: (upload, _, location) => acknowledge(upload, location),

  relay: (answer) => withHeaders(answer, OURS),

  postpone(upload, failure, location) {
    // A client ignores the Location of a failed creation, and would send everything again.
    if (location && upload.offset > 0) {
      const offset = cautiousOffset(upload, TUS);
      return acknowledge({ ...upload, offset }, location);
    }
    const expiry = dateOf(upload.expiresAt);
    return withHeaders(failure, {
      ...OURS,
      location,
      "upload-expires": expiry,
    });
  },

  conclude,

  repeat(upload, offset, bringsBytes) {
    if (!upload.hasSucceeded) return conclude(upload);
    if (offset !== upload.length) {
      throw wrongOffset({ offset: upload.length }, offset);
    }
    if (bringsBytes) {
      throw new UploadRefusal(
        413,
        `The upload already has all its ${upload.length} bytes`,
      );
    }
    return conclude(upload);
  },

  describe(upload, method) {
    // An empty upload that failed has no last byte to hold back.
    const length = lacksSuccess(upload, TUS)
      ? upload.length || undefined
      : upload.length;
    const hasAnswer = method === "GET" && upload.isFinished && upload.answer.ok;
    return withHeaders(hasAnswer ? upload.answer : new Response(), {
      ...OURS,
      "upload-offset": cautiousOffset(upload, TUS),
      "upload-length": length,
      "upload-defer-length": length === undefined ? 1 : undefined,
      "upload-metadata": upload.metadata,
      "upload-expires": upload.isFinished
        ? undefined
        : dateOf(upload.expiresAt),
    });
  },

  confirmEnd: () => reply(204, OURS),

  refuse(error, method) {
    const { fault, held } = error as UploadRefusal;
    const status = fault === "checksum"
      ? 460
      : method === "HEAD"
      ? statusOfFailedHead(error)
      : error.status;
    return withHeaders(new Response(`${error.message}\n`, { status }), {
      ...OURS,
      ...refusalHeaders(error),
      "tus-version": fault === "version" ? VERSION : undefined,
      "upload-expires": held && dateOf(held.expiresAt),
    });
  },
};

function acknowledge(
  { offset, expiresAt }: UnfinishedUpload,
  location?: string,
): Response {
  return reply(location ? 201 : 204, {
    ...OURS,
    location,
    "upload-offset": offset,
    "upload-expires": dateOf(expiresAt),
  });
}

/** A success keeps the handler's headers, but for those that describe its body. */
function conclude(
  { answer, hasSucceeded, length }: FinishedUpload,
  location?: string,
): Response {
  if (!hasSucceeded) return withHeaders(answer, OURS);
  const headers = [...answer.headers].filter(([name]) =>
    !/^(content-(type|length|encoding|range|digest)|transfer-encoding)$/.test(
      name,
    )
  );
  const response = new Response(null, {
    status: location ? 201 : 204,
    headers,
  });
  return withHeaders(response, { ...OURS, location, "upload-offset": length });
}

function readNumber(headers: Headers, name: string): number | undefined {
  const text = headers.get(name);
  if (text === null) return undefined;
  // A number that is too large to be exact is still over every limit.
  if (/^\d+$/.test(text)) return Math.min(Number(text), LARGEST_NUMBER + 1);
  throw new UploadRefusal(
    400,
    `${name} must be a whole number from 0: got ${show(text)}`,
  );
}

/** Checks what a call says of its body, and gives its checksum if it has one. */
function readBodyHeaders(headers: Headers): Checksum | undefined {
  if (mediaType(headers) !== BODY_TYPE) {
    throw new UploadRefusal(415, `Content-Type must be ${BODY_TYPE}`);
  }
  if (codingOf(headers)) {
    throw new UploadRefusal(
      415,
      "A piece of an upload cannot have a Content-Encoding",
    );
  }
  const header = headers.get("upload-checksum");
  if (header === null) return undefined;
  const [, name, value] = /^(\S+) +(\S+)$/.exec(header) ?? [];
  const expected = name && readBase64(value);
  if (!expected) {
    throw new UploadRefusal(
      400,
      "Upload-Checksum must be an algorithm, a space and base64",
    );
  }
  const algorithm = name.toLowerCase().replace("-", "");
  if (algorithms().includes(algorithm)) {
    return new Checksum("Upload-Checksum", algorithm, expected);
  }
  throw new UploadRefusal(
    400,
    `Upload-Checksum must use one of ${algorithms().join(", ")}: got ${
      show(name)
    }`,
  );
}

function dateOf(time: number): string {
  return new Date(Math.min(time, LATEST_DATE)).toUTCString();
}
