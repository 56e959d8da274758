import { checkCallback, checkInteger } from "../internal/check_option.ts";
import { codingsOf } from "../internal/http.ts";
import { ignore } from "../internal/errors.ts";
import type { ContentRange } from "../multipart/headers/content_range.ts";
import { BodyPlacer } from "./body_placer.ts";
import { decodingSink, type Sink } from "./decoding_sink.ts";
import { DownloadError } from "./error.ts";
import { FileCursor, type SeekableFile } from "./file_cursor.ts";
import {
  encodedError,
  invalidRange,
  type Layout,
  layoutOf,
  statusError,
} from "./layout.ts";
import { pump } from "./pump.ts";
import { type ByteRange, RangeSet } from "./range_set.ts";

/** Options for {@linkcode RangeSaver}. All are off by default. */
export interface RangeSaverOptions {
  /**
   * Sets the file's length to the entity's plus `delta`, once a body is whole
   * and if that length is known. A whole entity first drops the old content.
   */
  truncate?: boolean;
  /** Refuses a response that does not give the entity's length. */
  requireLength?: boolean;
  /** Refuses a whole entity. */
  requirePartial?: boolean;
  /** Refuses 204, 304 and 416, which otherwise write nothing and resolve. */
  requireResource?: boolean;
  /**
   * Saves a body that has a Content-Encoding as it comes. Otherwise a range is
   * refused, and a whole entity is decoded.
   */
  allowEncoded?: boolean;
  /** Is added to every offset in the file. */
  delta?: number;
  /** Called after each write. */
  onProgress?: (
    progress: { written: number; length: number | undefined },
  ) => void;
}

/**
 * Writes 200, 203 and 206 responses into a file, each byte at its own offset.
 * One saver may take several responses for one entity, in turn. It never closes
 * the file.
 *
 * @example
 * ```ts
 * import { assertEquals } from "@std/assert";
 * import { RangeSaver } from "@piecewise/http";
 *
 * const path = await Deno.makeTempFile();
 * await Deno.writeTextFile(path, "Hello, ?????!");
 * {
 *   using file = await Deno.open(path, { write: true });
 *   const saver = new RangeSaver(file);
 *   const headers = { "content-range": "bytes 7-11/13" };
 *   await saver.save(new Response("world", { status: 206, headers }));
 *   assertEquals(saver.ranges, [[7, 11]]);
 * }
 * assertEquals(await Deno.readTextFile(path), "Hello, world!");
 * await Deno.remove(path);
 * ```
 */
export class RangeSaver {
  #file: SeekableFile;
  #options: RangeSaverOptions;
  #delta: number;
  #length: number | undefined;
  #type: string | undefined;
  /** The latest strong ETag of an uncoded entity, and the length that came with it. */
  #tagged: { etag: string; length: number } | undefined;
  #written = 0;
  #ranges = new RangeSet();
  #partHeaders: Headers[] = [];
  #incomplete = false;
  #busy = false;

  /** Throws a `TypeError` or `RangeError` that names a bad argument. */
  constructor(file: SeekableFile, options: RangeSaverOptions = {}) {
    if (
      ![file?.seek, file?.write, file?.truncate].every((f) =>
        f instanceof Function
      )
    ) {
      throw new TypeError(
        "The file must have seek, write and truncate methods",
      );
    }
    checkCallback("onProgress", options.onProgress);
    this.#file = file;
    this.#options = { ...options };
    this.#delta = checkInteger("delta", options.delta ?? 0, -Infinity);
  }

  /** The length of the whole entity, once it is known. */
  get length(): number | undefined {
    return this.#length;
  }

  /** The entity's Content-Type: the response's, or its first part's. */
  get type(): string | undefined {
    return this.#type;
  }

  /** How many bytes this saver has written. */
  get written(): number {
    return this.#written;
  }

  /** What is saved, ascending and merged, in the entity's offsets. */
  get ranges(): ByteRange[] {
    return this.#ranges.list();
  }

  /** The headers of each part of the latest response, if it was multipart. */
  get partHeaders(): readonly Headers[] {
    return this.#partHeaders;
  }

  /** Whether the latest body has begun, and has not properly ended. */
  get incomplete(): boolean {
    return this.#incomplete;
  }

  /** Saves a response. If it breaks off, this rejects and keeps what arrived. */
  async save(response: Response): Promise<void> {
    if (response.bodyUsed) {
      throw new TypeError(
        "Cannot save the response: its body was read already",
      );
    }
    let saving: Sink | undefined;
    try {
      saving = this.#begin(response);
      if (!saving) return;
      await pump(response.body, saving.write);
      await saving.close();
    } catch (error) {
      await saving?.abort?.();
      throw error;
    } finally {
      if (saving) this.#busy = false;
      else response.body?.cancel().catch(ignore);
    }
  }

  /** Like `save`, for callers who feed the body's bytes themselves. */
  writable(
    response: Pick<Response, "status" | "headers">,
  ): WritableStream<Uint8Array> {
    const saving = this.#begin(response);
    if (!saving) return new WritableStream();
    const release = (): void => void (this.#busy = false);
    const abort = async (): Promise<void> => {
      await saving.abort?.();
      release();
    };
    const fail = async (error: unknown): Promise<never> => {
      await abort();
      throw error;
    };
    return new WritableStream({
      write: (chunk) => saving.write(chunk).catch(fail),
      close: () => saving.close().then(release, fail),
      abort,
    });
  }

  /** Makes every check that the headers allow. Gives nothing if there is no body. */
  #begin(response: Pick<Response, "status" | "headers">): Sink | undefined {
    if (this.#busy) {
      throw new TypeError("Cannot save two responses at once with one saver");
    }
    const { requireResource, requirePartial, allowEncoded } = this.#options;
    let layout = layoutOf(response);
    if (layout.kind === "nothing") {
      if (requireResource) throw statusError(response.status);
      this.#length = layout.total ?? this.#length;
      return undefined;
    }
    const codings = allowEncoded ? [] : codingsOf(response.headers);
    const etag = strongTagOf(response.headers);
    if (layout.kind === "whole") {
      // A total in an echoed Content-Range counts encoded bytes.
      if (codings.length > 0) layout = { kind: "whole", total: undefined };
      if (requirePartial) {
        const message = "Cannot save the response: it is the whole entity, " +
          "and requirePartial is set";
        throw new DownloadError("partial_required", message);
      }
      this.#checkPlace(0, layout.total);
      this.#checkTaggedLength(etag, layout.total);
      this.#ranges = new RangeSet();
      this.#length = layout.total;
    } else if (codings.length > 0) {
      throw encodedError(
        codings.join(", "),
        "so its offsets count encoded bytes. Set allowEncoded to keep those",
      );
    } else if (layout.kind === "range") this.#accept(layout);

    const type = response.headers.get("content-type");
    this.#type = layout.kind !== "multipart" && type || undefined;
    this.#partHeaders = [];
    this.#busy = this.#incomplete = true;
    this.#noteTag(etag, layout.total);
    const sink = this.#startSaving(layout, etag);
    if (codings.length === 0) return sink;
    const distrust = (): void => void (this.#ranges = new RangeSet());
    return decodingSink(response, codings, sink, distrust);
  }

  #startSaving(layout: Layout, etag: string | undefined): Sink {
    const { truncate, onProgress } = this.#options;
    const cursor = new FileCursor(this.#file);
    // Old bytes left after a broken 200 would pass for part of the new entity.
    let dropOld = truncate && layout.kind === "whole";
    const placer = new BodyPlacer(layout, {
      part: (range, headers) => {
        this.#accept(range);
        this.#noteTag(etag, range.total);
        if (this.#partHeaders.push(headers) > 1) return;
        this.#type = headers.get("content-type") || undefined;
      },
      write: async (offset, bytes) => {
        if (dropOld) await this.#file.truncate(this.#delta);
        dropOld = false;
        const count = await cursor.write(offset + this.#delta, bytes);
        this.#written += count;
        return count;
      },
      trust: (first, last) => {
        this.#ranges.add(first, last);
        onProgress?.({ written: this.#written, length: this.#length });
      },
      distrust: (first, last) => this.#ranges.delete(first, last),
    });
    return {
      write: (chunk) => placer.write(chunk),
      close: async () => {
        await placer.close();
        if (layout.kind === "whole") {
          // The body's bytes count as saved only if its length is right.
          const ranges = this.#ranges;
          this.#ranges = new RangeSet();
          this.#checkTaggedLength(etag, placer.offset);
          [this.#ranges, this.#length] = [ranges, placer.offset];
        }
        // The length is set only now, because callers resume from the file's size.
        if (truncate && this.#length !== undefined) {
          await this.#file.truncate(this.#length + this.#delta);
        }
        this.#incomplete = false;
      },
    };
  }

  #accept({ first, last, total }: ContentRange): void {
    this.#checkPlace(first, total);
    const known = this.#ranges.size > 0 ? this.#length : undefined;
    if (known !== undefined && (total ?? known) !== known) {
      throw invalidRange(
        `its total of ${total} disagrees with the earlier ${known}`,
      );
    }
    if (last >= (known ?? Infinity)) {
      throw invalidRange(`byte ${last} is past the earlier total of ${known}`);
    }
    if (total !== undefined && this.#ranges.next(total)) {
      throw invalidRange(`its total of ${total} is less than what is saved`);
    }
    this.#length = total ?? known;
  }

  #noteTag(etag: string | undefined, length: number | undefined): void {
    if (etag && length !== undefined) this.#tagged = { etag, length };
  }

  /** Some servers send only the range that was asked for, as a 200 without Content-Range. */
  #checkTaggedLength(
    etag: string | undefined,
    length: number | undefined,
  ): void {
    const known = this.#tagged;
    if (!known || known.etag !== etag) return;
    if ((length ?? known.length) === known.length) return;
    throw invalidRange(
      `it has ${length} bytes, but the entity with its ETag has ${known.length}`,
    );
  }

  #checkPlace(first: number, total: number | undefined): void {
    if (this.#options.requireLength && total === undefined) {
      const message = "Cannot save the response: the entity's length is " +
        "unknown, and requireLength is set";
      throw new DownloadError("length_required", message);
    }
    if (first + this.#delta < 0) {
      throw new RangeError(
        `Cannot save byte ${first}: delta ${this.#delta} makes its offset negative`,
      );
    }
  }
}

/** Gives nothing for a coded response, because servers reuse one ETag for all codings. */
function strongTagOf(headers: Headers): string | undefined {
  const etag = headers.get("etag");
  const isStrong = etag && !etag.startsWith("W/");
  return isStrong && codingsOf(headers).length === 0 ? etag : undefined;
}
