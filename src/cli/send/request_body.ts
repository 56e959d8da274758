// Turns FILE, `--data` or `--form` into a body that is read only as it is sent.
import { fromByteString } from "../../internal/byte_string.ts";
import { preparePart } from "../../multipart/encode/encode_part.ts";
import { type Arguments, UsageError } from "../arguments.ts";
import { type FormField, parseFormField, typeOfFile } from "./form_field.ts";
import { noteBuffer } from "./garbage.ts";
import { InputFile } from "./input_file.ts";
import type { Inputs, Pipe } from "./inputs.ts";
import { type BlobPiece, LazyBlob } from "./lazy_blob.ts";
import { sniffJson } from "./sniff_json.ts";

/** A body whose inputs are open. */
export interface OpenedBody {
  /** What sets the body apart from other bodies made of the same files. */
  layout: unknown;
  /** Gives the body, and completes `headers`. Only a form uses the boundary. */
  build(headers: Headers, boundary: string): BodyInit | null;
}

type Source = BlobPiece | Pipe;

const [CR, LF] = [13, 10];
const encoder = new TextEncoder();

/** Opens the body that the command line names. */
export function openRequestBody(
  args: Arguments,
  method: string,
  inputs: Inputs,
): OpenedBody | Promise<OpenedBody> {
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

async function openWhole(path: string, inputs: Inputs): Promise<OpenedBody> {
  const input = await inputs.open(path);
  if (input instanceof InputFile) return withType([input], typeOfFile(path));
  const { isJson, whole } = await sniffJson(input);
  const named = path === "-" ? undefined : typeOfFile(path);
  return withType([whole], isJson ? "application/json" : named);
}

/** As curl does, it joins the values with `&`, and drops the line ends of files. */
async function openData(values: string[], inputs: Inputs): Promise<OpenedBody> {
  const sources: Source[] = [];
  for (const value of values) {
    if (sources.length > 0) sources.push(encoder.encode("&"));
    sources.push(
      value.startsWith("@")
        ? withoutLineEnds(await inputs.open(value.slice(1)))
        : encoder.encode(value),
    );
  }
  inputs.hasPipe ||= !sources.every(isPiece);
  return withType(sources, "application/x-www-form-urlencoded");
}

async function* withoutLineEnds(input: InputFile | Pipe): Pipe {
  for await (const chunk of chunksOf([input])) {
    yield chunk.filter((byte) => byte !== CR && byte !== LF);
  }
}

async function openForm(
  fields: FormField[],
  inputs: Inputs,
): Promise<OpenedBody> {
  const parts: { header: string; body: Source }[] = [];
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

function withType(sources: Source[], type: string | undefined): OpenedBody {
  return {
    layout: null,
    build(headers) {
      if (type && !headers.has("content-type")) {
        headers.set("content-type", type);
      }
      return join(sources);
    },
  };
}

function isPiece(source: Source): source is BlobPiece {
  return !(Symbol.asyncIterator in source);
}

function join(sources: Source[]): BodyInit {
  return sources.every(isPiece)
    ? new LazyBlob(sources)
    : ReadableStream.from(chunksOf(sources));
}

async function* chunksOf(sources: Source[]): Pipe {
  for (const source of sources) {
    const isPipe = !isPiece(source);
    for await (
      const chunk of isPipe ? source : new LazyBlob([source]).stream()
    ) {
      if (isPipe) noteBuffer(chunk.length);
      yield chunk;
    }
  }
}
