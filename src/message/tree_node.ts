// The state behind each `Message`. Its content is the bytes that it was given,
// or else the parts that it was given. Parts cannot change, so the two agree.
import { fromByteString } from "../internal/byte_string.ts";
import { concat } from "../internal/std.ts";
import { formatHead, isWellFormed } from "./embedded.ts";
import { boundaryOf, type Frame, frameFor, withBoundary } from "./framing.ts";
import { GuardedHeaders, putHeader } from "./guarded_headers.ts";
import { linesOf } from "./header_lines.ts";
import type { Fields } from "./mail.ts";
import { containerOf, defaultTypeIn } from "./read_parts.ts";
import { Reading } from "./reading.ts";
import { checkStartLine, type StartLine } from "./start_line.ts";

const CRLF = fromByteString("\r\n");

/** A message, and its place in a tree. */
export class TreeNode {
  readonly headers: Headers;
  start: StartLine | undefined;
  parent: TreeNode | undefined;
  reading: Reading;
  /** The type that its place gives it, if it names none. */
  #defaultType: string | undefined;
  #head: Uint8Array | undefined;
  /** The content, unless it was given as parts. Never changed in place. */
  #bytes: Uint8Array | undefined;
  /** Read from `#bytes` when first asked for. */
  #parts: TreeNode[] | undefined;
  #frame: Frame | undefined;
  /** The length of all parts with their headers, if the content is parts. */
  #partsLength = 0;

  /** Keeps `fields.body`, which nobody may change afterwards. */
  constructor(fields: Fields, reading: Reading) {
    this.headers = new GuardedHeaders(
      fields.headers,
      (name, apply) => this.#changeHeader(name, apply),
    );
    this.start = fields.start;
    this.reading = reading;
    this.#bytes = fields.body;
    if (fields.head && isWellFormed(fields.head)) this.#head = fields.head;
    if (!this.#mayAnswerHead()) this.#updateLength();
  }

  /** The Content-Type, or else the default of its place. */
  get type(): string | null {
    return this.headers.get("content-type") ?? this.#defaultType ?? null;
  }

  /** The length of the body. */
  get size(): number {
    if (this.#bytes) return this.#bytes.length;
    const boundary = this.#frame!.boundary;
    if (boundary === undefined) return this.#partsLength;
    return this.#partsLength +
      (this.#parts!.length + 1) * (boundary.length + 6);
  }

  /** A copy of the body. */
  body(): Uint8Array<ArrayBuffer> {
    return concat(this.#writeBody([]));
  }

  /** Appends the header and the body to `out`. */
  pieces(out: Uint8Array[] = []): Uint8Array[] {
    out.push(this.#headBytes());
    return this.#writeBody(out);
  }

  /** The parts. The list must not be changed. */
  parts(): TreeNode[] {
    return this.#parts ??= this.#readParts();
  }

  /** The parts, or nothing if a defect kept all of them from being read. */
  readableParts(): TreeNode[] | undefined {
    const parts = this.parts();
    return this.#bytes && this.reading.hasFailed ? undefined : parts;
  }

  /** A deep copy, without a parent. */
  clone(): TreeNode {
    const { start, headers } = this;
    const body = this.#bytes ?? new Uint8Array();
    const copy = new TreeNode({ start, headers, body }, this.reading.clone());
    copy.#defaultType = this.#defaultType;
    copy.#frame = this.#frame;
    if (!this.#bytes) {
      copy.#append(this.#parts!.map((part) => part.clone()), this.#frame!);
    }
    copy.#head = this.#head;
    return copy;
  }

  /** Changes fields of the first line. */
  changeStart(change: Partial<StartLine>): void {
    this.#checkWritable();
    this.start = checkStartLine({ ...this.start, ...change } as StartLine);
    this.#head = undefined;
  }

  /** Replaces the content with `bytes`, and keeps them. */
  setBody(bytes: Uint8Array): void {
    this.#checkWritable();
    this.#releaseParts();
    this.#bytes = bytes;
    this.reading = new Reading(this.reading.limits);
    this.#updateLength();
  }

  /** Replaces the content with `parts`, or throws and changes nothing. */
  setParts(parts: TreeNode[]): void {
    this.#checkAdoptable(parts, this);
    const type = containerOf(this.type) && this.type;
    const frame = frameFor(type ?? "multipart/mixed", parts, this.#frame);
    if (!type) this.#takeContentHeaders();
    this.#releaseParts();
    this.#append(parts, frame);
  }

  /** Appends `part`, or throws and changes nothing. */
  addPart(part: TreeNode): void {
    this.#checkAdoptable([part]);
    if (containerOf(this.type) === "multipart" && this.readableParts()) {
      return this.#append([part], frameFor(this.type!, [part], this.#frame));
    }
    const frame = frameFor("multipart/mixed", [part], undefined);
    const body = this.body();
    this.#setDefaultType(undefined);
    const headers = this.#takeContentHeaders();
    const old = new TreeNode({ headers, body }, this.reading.clone());
    old.#parts = this.#parts;
    for (const inner of old.#parts ?? []) inner.parent = old;
    this.#parts = undefined;
    const wasEmpty = headers.length + body.length === 0;
    this.#append(wasEmpty ? [part] : [old, part], frame);
  }

  #headBytes(): Uint8Array {
    return this.#head ??= formatHead(this.start, this.headers);
  }

  #writeBody(out: Uint8Array[]): Uint8Array[] {
    if (this.#bytes) {
      out.push(this.#bytes);
      return out;
    }
    const { boundary } = this.#frame!;
    if (boundary === undefined) return this.#parts![0]?.pieces(out) ?? out;
    const delimiter = fromByteString(`--${boundary}\r\n`);
    for (const part of this.#parts!) {
      out.push(delimiter);
      part.pieces(out).push(CRLF);
    }
    out.push(fromByteString(`--${boundary}--\r\n`));
    return out;
  }

  #readParts(): TreeNode[] {
    const defaultType = defaultTypeIn(this.type);
    return this.reading
      .parts(this.type, this.#bytes!, this.#depth(), () => this.#place())
      .map(([fields, reading]) => {
        const part = new TreeNode(fields, reading);
        part.parent = this;
        part.#defaultType = defaultType;
        return part;
      });
  }

  /** A mail that leaves a digest must say what it is from then on. */
  #setDefaultType(type: string | undefined): void {
    if (type === this.#defaultType) return;
    if (this.type === null) this.#releaseParts();
    else this.#put("content-type", this.type);
    this.#defaultType = type;
  }

  #depth(): number {
    return this.parent ? this.parent.#depth() + 1 : 0;
  }

  #place(): number[] {
    const { parent } = this;
    return parent ? [...parent.#place(), parent.#parts!.indexOf(this) + 1] : [];
  }

  /** Makes the content the present parts, and `added` after them. */
  #append(added: TreeNode[], frame: Frame): void {
    const parts = this.#parts ??= [];
    const defaultType = defaultTypeIn(frame.contentType);
    for (const part of added) part.#setDefaultType(defaultType);
    if (this.#bytes || parts.length === 0) this.#partsLength = 0;
    for (const part of this.#bytes ? [...parts, ...added] : added) {
      this.#partsLength += part.#headBytes().length + part.size;
    }
    for (const part of added) {
      parts.push(part);
      part.parent = this;
    }
    this.#bytes = undefined;
    this.#frame = frame;
    this.#put("content-type", frame.contentType);
    this.#updateLength();
  }

  #releaseParts(): void {
    for (const part of this.#parts ?? []) part.parent = undefined;
    this.#parts = undefined;
  }

  #changeHeader(name: string, apply: (headers: Headers) => void): void {
    this.#checkWritable();
    if (String(name).toLowerCase() === "content-type") {
      const draft = new Headers(this.headers);
      apply(draft);
      return this.#changeType(draft.get("content-type"));
    }
    apply(this.headers);
    this.#head = undefined;
    if (!this.#mayAnswerHead()) this.#updateLength();
  }

  /** Parts outlive a change of subtype or boundary. Otherwise the bytes do. */
  #changeType(type: string | null): void {
    const parts = containerOf(type) === containerOf(this.type) &&
      this.#partsIfAny();
    const isRetyped = defaultTypeIn(type) !== defaultTypeIn(this.type);
    if (!parts) {
      this.#bytes ??= this.body();
      this.#releaseParts();
      this.#defaultType = undefined;
      return this.#put("content-type", type);
    }
    const old = boundaryOf(this.type);
    if (old && !boundaryOf(type)) type = withBoundary(type!, old);
    const frame = frameFor(type!, parts, this.#frame);
    if (isRetyped && parts.some((part) => !part.headers.has("content-type"))) {
      this.#releaseParts();
      return this.#append(parts, frame);
    }
    if (frame.boundary !== old) return this.#append([], frame);
    this.#frame = frame;
    this.#put("content-type", type);
  }

  #partsIfAny(): TreeNode[] | undefined {
    try {
      return this.#bytes?.length === 0 ? undefined : this.readableParts();
    } catch {
      // The new type may be the one that makes the body readable.
      return undefined;
    }
  }

  #takeContentHeaders(): [string, string][] {
    const taken = linesOf(this.headers)
      .filter(([name]) => name.startsWith("content-"));
    for (const [name] of taken) this.#put(name, null);
    return taken;
  }

  /** Such a response has the length of a body that it does not have. */
  #mayAnswerHead(): boolean {
    return this.size === 0 && this.start !== undefined &&
      "status" in this.start;
  }

  #updateLength(): void {
    if (!this.headers.has("content-length")) return;
    this.#put("content-length", String(this.size));
  }

  #put(name: string, value: string | null): void {
    if (this.headers.get(name) === value) return;
    putHeader(this.headers, name, value);
    this.#head = undefined;
  }

  #checkWritable(): void {
    if (!this.parent) return;
    throw new TypeError(
      "Cannot change a part while it has a parent: clone it, and change the clone",
    );
  }

  /** Parts may belong to `owner`, which is about to release them. */
  #checkAdoptable(parts: TreeNode[], owner?: TreeNode): void {
    const given = new Set(parts);
    if (this.#isWithin(given)) {
      throw new TypeError(
        "Cannot put a message inside itself: that is a cycle",
      );
    }
    this.#checkWritable();
    if (given.size < parts.length) {
      throw new TypeError("Cannot add one part twice: clone it");
    }
    if (parts.some(({ parent }) => parent && parent !== owner)) {
      throw new TypeError(
        "Cannot add a part that already belongs to a message: clone it",
      );
    }
  }

  #isWithin(nodes: Set<TreeNode>): boolean {
    return nodes.has(this) || (!!this.parent && this.parent.#isWithin(nodes));
  }
}
