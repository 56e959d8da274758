// The headers and statuses of the IETF's "Resumable Uploads for HTTP", at interop versions 5 to 10.
import { show } from "../internal/check_option.ts";
import { STATUS_TEXT } from "../internal/std.ts";
import type { SplitError } from "../engine/error.ts";
import { reply, withHeaders } from "./answer.ts";
import { Checksum } from "./checksum.ts";
import {
  type AppendTerms,
  type Dialect,
  LARGEST_NUMBER,
  mediaType,
  type Offer,
} from "./dialect.ts";
import { readBase64 } from "./head.ts";
import {
  type Fault,
  refusalHeaders,
  statusOfFailedHead,
  UploadRefusal,
  wrongOffset,
} from "./refusal.ts";
import {
  cautiousOffset,
  type FinishedUpload,
  type UnfinishedUpload,
} from "./state.ts";

/** The header by which a client names its version. */
export const VERSION_HEADER = "upload-draft-interop-version";
/** The media type of an append. */
export const BODY_TYPE = "application/partial-upload";
const PROBLEM_TYPES = "https://iana.org/assignments/http-problem-types#";
const PROBLEMS: Partial<Record<Fault, string>> = {
  offset: "mismatching-upload-offset",
  length: "inconsistent-upload-length",
  pastLength: "inconsistent-upload-length",
  completed: "completed-upload",
};
/**
 * An item of RFC 9651 that is a flag or a number, with any parameters. A library
 * imported from mod.ts would break pages whose import map names only `deno-std/`.
 */
const ITEM =
  /^(\?[01]|\d{1,15})(?:; *[a-z*][a-z\d_.*-]*(?:=(?:%?"(?:[^"\\]|\\.)*"|[^\s;,"]+))?)*$/;

/** The value of `Upload-Limit`. Up to version 6, the lifetime has another name. */
export function uploadLimit(
  { maxBytes, maxAppendBytes }: Offer,
  lifetime?: [name: string, endsAt: number],
): string {
  const members = [`max-size=${maxBytes}`];
  if (maxAppendBytes <= LARGEST_NUMBER) {
    members.push(`max-append-size=${maxAppendBytes}`);
  }
  if (lifetime) {
    members.push(
      `${lifetime[0]}=${
        Math.max(Math.floor((lifetime[1] - Date.now()) / 1000), 0)
      }`,
    );
  }
  return members.join(", ");
}

/** Reads `?0` or `?1`. A field that is malformed counts as absent. */
export function readFlag(headers: Headers, name: string): boolean | undefined {
  const item = ITEM.exec(headers.get(name) ?? "")?.[1];
  return item?.startsWith("?") ? item === "?1" : undefined;
}

function readNumber(headers: Headers, name: string): number | undefined {
  const item = ITEM.exec(headers.get(name) ?? "")?.[1];
  return item && !item.startsWith("?") ? Number(item) : undefined;
}

/** The dialect of one version. */
class Draft implements Dialect {
  readonly name: string;
  readonly version: number;
  readonly endsAtLength = false;
  /** Versions 5 and 6 are early. tus-js-client speaks them, and takes an offset that equals the length for success. */
  #isEarly: boolean;

  constructor(version: number) {
    this.name = `draft${version}`;
    this.version = version;
    this.#isEarly = version <= 6;
  }

  checkVersion(headers: Headers): void {
    if (draftOf(headers)) return;
    const given = show(headers.get(VERSION_HEADER));
    throw new UploadRefusal(
      400,
      `Upload-Draft-Interop-Version must be from 5 to 10: got ${given}`,
    );
  }

  readCreation(headers: Headers): AppendTerms {
    if (readNumber(headers, "upload-offset") !== undefined) {
      throw new UploadRefusal(
        400,
        "This URL names no upload, so Upload-Offset has no meaning here",
      );
    }
    const terms = readTerms(headers);
    // tus-js-client reports success for an empty file as soon as it is created.
    if (this.#isEarly && terms.length === 0) terms.completes = true;
    return terms;
  }

  readAppend(headers: Headers): AppendTerms & { offset: number } {
    if (this.version > 5 && mediaType(headers) !== BODY_TYPE) {
      throw new UploadRefusal(415, `Content-Type must be ${BODY_TYPE}`);
    }
    const offset = readNumber(headers, "upload-offset");
    if (offset === undefined) {
      throw new UploadRefusal(
        400,
        "Upload-Offset must be a whole number from 0",
      );
    }
    const terms = readTerms(headers);
    // A malformed flag may have meant ?0, so only a missing one completes the upload.
    if (this.#isEarly && !headers.has("upload-complete")) {
      terms.completes = true;
    }
    if (terms.completes === undefined) {
      throw new UploadRefusal(400, "Upload-Complete must be ?0 or ?1");
    }
    return { ...terms, offset };
  }

  checkBodiless(headers: Headers, method: string): void {
    if (!this.#isEarly || (method !== "HEAD" && method !== "DELETE")) return;
    const names = ["Upload-Offset", "Upload-Complete"];
    if (this.version === 6 && method === "HEAD") names.push("Upload-Length");
    const name = names.find((name) => headers.has(name));
    if (name) throw new UploadRefusal(400, `A ${method} cannot have ${name}`);
  }

  announce(
    upload: UnfinishedUpload,
    offer: Offer,
    headers: Headers,
  ): Record<string, string> | undefined {
    if (readNumber(headers, VERSION_HEADER) !== this.version) return undefined;
    return {
      [VERSION_HEADER]: String(this.version),
      "upload-limit": this.#limit(offer, upload.expiresAt),
    };
  }

  /** From version 9, `?1` says that the application has answered. Before, it says that all bytes came. */
  relay(answer: Response): Response {
    return withHeaders(answer, this.#state(this.version >= 9));
  }

  /** With `?1`, the client would not try again. */
  postpone(
    upload: UnfinishedUpload,
    failure: Response,
    location?: string,
  ): Response {
    const state = this.#state(false, this.#offsetOf(upload));
    return withHeaders(failure, { ...state, location });
  }

  acknowledge(
    upload: UnfinishedUpload,
    offer: Offer,
    location?: string,
  ): Response {
    return reply(location || this.#isEarly ? 201 : 204, {
      ...this.#state(false, upload.offset),
      location,
      "upload-limit": this.#limit(offer, upload.expiresAt),
    });
  }

  conclude(
    { answer, length, hasSucceeded }: FinishedUpload,
    location?: string,
  ): Response {
    // tus-js-client takes only a 2xx for success.
    if (this.#isEarly && hasSucceeded && !answer.ok) {
      answer = new Response(answer.body, { headers: answer.headers });
    }
    return withHeaders(answer, {
      ...this.#state(true, length),
      // tus-js-client needs a Location even if the creation brought all the bytes.
      location: this.#isEarly && !answer.headers.has("location")
        ? location
        : undefined,
    });
  }

  repeat(
    upload: FinishedUpload,
    offset: number,
    bringsBytes: boolean,
  ): Response {
    if (!upload.hasSucceeded) return this.conclude(upload);
    if (!this.#isEarly && offset !== upload.length) {
      throw wrongOffset({ offset: upload.length }, offset);
    }
    if (!this.#isEarly && !bringsBytes) return this.conclude(upload);
    throw new UploadRefusal(
      400,
      `The upload is complete, with ${upload.length} bytes`,
      {
        // The later texts have no problem type for a completed upload.
        fault: this.version >= 9 ? "length" : "completed",
        upload: { offset: upload.length },
      },
    );
  }

  /** An upload whose handler failed is told as incomplete, so that the next append fetches that answer. */
  describe(
    upload: UnfinishedUpload | FinishedUpload,
    _method: string,
    offer: Offer,
  ): Response {
    const isDone = upload.isFinished && upload.hasSucceeded;
    const offset = this.#offsetOf(upload);
    const wouldMislead = this.#isEarly && !isDone && offset === upload.length;
    return reply(204, {
      ...this.#state(isDone, offset),
      "upload-length": wouldMislead ? undefined : upload.length,
      "upload-limit": this.#limit(
        offer,
        upload.isFinished ? undefined : upload.expiresAt,
      ),
    });
  }

  confirmEnd(): Response {
    return reply(204, { [VERSION_HEADER]: this.version });
  }

  refuse(error: SplitError, method: string, offer: Offer): Response {
    const { fault, upload, held, provided, message } = error as UploadRefusal;
    const status = fault === "pastLength"
      ? 400
      : method === "HEAD" && this.#isEarly
      ? statusOfFailedHead(error)
      : error.status!;
    const name = fault && PROBLEMS[fault];
    const problem = {
      type: name ? PROBLEM_TYPES + name : "about:blank",
      title: name?.replaceAll("-", " ") ?? STATUS_TEXT[status],
      detail: message,
      ...fault === "offset" &&
        { "expected-offset": upload?.offset, "provided-offset": provided },
    };
    return withHeaders(Response.json(problem, { status }), {
      ...this.#state(false),
      ...refusalHeaders(error),
      ...this.#isEarly && { "upload-offset": upload?.offset ?? held?.bytes },
      "content-type": "application/problem+json",
      "upload-limit": status === 413 ? this.#limit(offer) : undefined,
    });
  }

  #offsetOf(upload: UnfinishedUpload | FinishedUpload): number {
    if (this.#isEarly) return cautiousOffset(upload, this);
    return upload.isFinished ? upload.length : upload.offset;
  }

  #state(
    isComplete: boolean,
    offset?: number,
  ): Record<string, string | number | undefined> {
    return {
      [VERSION_HEADER]: this.version,
      "upload-complete": isComplete ? "?1" : "?0",
      "upload-offset": offset,
    };
  }

  #limit(offer: Offer, expiresAt?: number): string {
    return uploadLimit(
      offer,
      expiresAt
        ? [this.#isEarly ? "expires" : "max-age", expiresAt]
        : undefined,
    );
  }
}

/** One dialect for each version, the newest last. */
export const DRAFTS: (Dialect & { version: number })[] = [5, 6, 7, 8, 9, 10]
  .map((
    version,
  ) => new Draft(version));

/** The dialect that a request asks for, if we speak it. Without a version, that is the newest. */
export function draftOf(headers: Headers): Dialect | undefined {
  const asked = readNumber(headers, VERSION_HEADER);
  return DRAFTS.findLast(({ version }) => version === (asked ?? version));
}

function readTerms(headers: Headers): AppendTerms {
  const digests = headers.get("content-digest") ?? "";
  const [, bits, value] = /(?:^|,)\s*sha-(256|512)=:([^:]*):/.exec(digests) ??
    [];
  const expected = bits && readBase64(value);
  return {
    hasBody: true,
    length: readNumber(headers, "upload-length"),
    completes: readFlag(headers, "upload-complete"),
    checksum: expected
      ? new Checksum("Content-Digest", `sha${bits}`, expected)
      : undefined,
  };
}
