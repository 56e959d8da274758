// CallQueue FILE, `--data` or `--form` into a body that is read only as it is sent.
import { fromByteString } from "../../internal/byte_string.ts";
import { preparePart } from "../../multipart/encode/encode_part.ts";
import { type Arguments, UsageError } from "../arguments.ts";
import { type FormField, parseFormField, typeOfFile } from "./form_field.ts";
import { noteBuffer } from "./garbage.ts";
import { InputFile } from "./input_file.ts";
import type { Inputs, Pipe } from "./inputs.ts";
import { LazyBlob, type Piece } from "./lazy_blob.ts";
import { sniffJson } from "./sniff_json.ts";

/** A body whose inputs are open. */
export interface Payload {
  /** What sets it apart from other bodies made of the same files. */
  layout: unknown;
  /** Gives the body, and completes `headers`. Only a form uses the boundary. */
  build(headers: Headers, boundary: string): BodyInit | null;
}

const [CR, LF] = [13, 10];
const encoder = new TextEncoder();

/** Opens the body that the command line names. */
export function openPayload(
  args: Arguments,
  method: string,
  inputs: Inputs,
): Payload | Promise<Payload> {
  const path = args.operands[1];
  const data = args.all("data", { mayBeEmpty: true });
  const fields = args.all("form").map(parseFormField);
  const [given, other] = [
    path !== undefined && "FILE",
    data.length > 0 && "--data",
    fields.length > 0 && "--form",
  ].filter(Boolean);
  if (other) throw new UsageError(`Give ${given} or ${other}, not both`);
  if (method === "GET" || method === "HEAD") {
    if (given) throw new UsageError(`A ${method} takes no ${given}`);
    return { layout: null, build: () => null };
  }
  if (data.length > 0) return openData(data, inputs);
  if (fields.length > 0) return openForm(fields, inputs);
  return openWhole(path ?? "-", inputs);
}

async function openWhole(path: string, inputs: Inputs): Promise<Payload> {
  const input = await inputs.open(path);
  if (input instanceof InputFile) return fixed([input], typeOfFile(path));
  const { isJson, whole } = await sniffJson(input);
  const named = path === "-" ? undefined : typeOfFile(path);
  return fixed([whole], isJson ? "application/json" : named);
}

/** As curl does, it joins the values with `&`, and drops the line ends of files. */
async function openData(values: string[], inputs: Inputs): Promise<Payload> {
  const parts: (Piece | Pipe)[] = [];
  for (const value of values) {
    if (parts.length > 0) parts.push(encoder.encode("&"));
    parts.push(
      value.startsWith("@")
        ? withoutLineEnds(await inputs.open(value.slice(1)))
        : encoder.encode(value),
    );
  }
  inputs.hasPipe ||= !parts.every(isPiece);
  return fixed(parts, "application/x-www-form-urlencoded");
}

async function* withoutLineEnds(input: InputFile | Pipe): Pipe {
  for await (const chunk of chunksOf([input])) {
    yield chunk.filter((byte) => byte !== CR && byte !== LF);
  }
}

async function openForm(fields: FormField[], inputs: Inputs): Promise<Payload> {
  const parts: { header: string; body: Piece | Pipe }[] = [];
  for (const { name, content, isPath, type, filename } of fields) {
    const headers = type ? [["Content-Type", type]] : [];
    parts.push({
      header: preparePart({ name, filename, headers }).header,
      body: isPath ? await inputs.open(content) : encoder.encode(content),
    });
  }
  return {
    layout: fields.map(({ content, isPath }, at) => [
      parts[at].header,
      isPath ? null : content,
    ]),
    build(headers, boundary) {
      // A type that was given, such as multipart/related, needs the boundary too.
      const type = headers.get("content-type") ?? "multipart/form-data";
      if (/;\s*boundary=/i.test(type)) {
        throw new UsageError("--form chooses the boundary: leave it out");
      }
      headers.set("content-type", `${type}; boundary=${boundary}`);
      return join([
        ...parts.flatMap(({ header, body }) => [
          fromByteString(`--${boundary}\r\n${header}`),
          body,
          Uint8Array.of(CR, LF),
        ]),
        fromByteString(`--${boundary}--\r\n`),
      ]);
    },
  };
}

function fixed(parts: (Piece | Pipe)[], type: string | undefined): Payload {
  return {
    layout: null,
    build(headers) {
      if (type && !headers.has("content-type")) {
        headers.set("content-type", type);
      }
      return join(parts);
    },
  };
}

function isPiece(part: Piece | Pipe): part is Piece {
  return !(Symbol.asyncIterator in part);
}

function join(parts: (Piece | Pipe)[]): BodyInit {
  return parts.every(isPiece)
    ? new LazyBlob(parts)
    : ReadableStream.from(chunksOf(parts));
}

async function* chunksOf(parts: (Piece | Pipe)[]): Pipe {
  for (const part of parts) {
    if (isPiece(part)) yield* new LazyBlob([part]).stream();
    else {for await (const chunk of part) {
        noteBuffer(chunk.length);
        yield chunk;
      }}
  }
}
