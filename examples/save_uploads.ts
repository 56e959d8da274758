// Streams uploaded files into a folder, under safe names, and answers with the
// form's entries.
//   deno run --allow-net --allow-write examples/save_uploads.ts uploads 8080
//   curl -F file=@README.md http://127.0.0.1:8080/
import { MultipartError, type MultipartPart, parseFormData } from "../mod.ts";

const [folder = "uploads", port = "8080"] = Deno.args;

/** The sender chooses the name, so keep only harmless characters of its end. */
function safeName(filename: string): string {
  const base = filename.split(/[\\/]/).at(-1)!;
  const plain = base.replace(/[^\p{L}\p{N}._-]/gu, "_");
  return `${crypto.randomUUID()}-${[...plain].slice(-50).join("")}`;
}

await Deno.mkdir(folder, { recursive: true });
Deno.serve({ hostname: "127.0.0.1", port: Number(port) }, async (request) => {
  const saved: string[] = [];
  async function onFile(part: MultipartPart): Promise<string> {
    const name = safeName(part.filename!);
    saved.push(name);
    await Deno.writeFile(`${folder}/${name}`, part.body, { createNew: true });
    return name;
  }
  try {
    const form = await parseFormData(request, {
      onFile,
      maxTotalSize: 2 ** 30,
    });
    // Only a file input that was left empty is still a File.
    return Response.json(
      [...form].filter(([, value]) => typeof value === "string"),
    );
  } catch (error) {
    await Promise.allSettled(
      saved.map((name) => Deno.remove(`${folder}/${name}`)),
    );
    if (!(error instanceof MultipartError)) throw error;
    const status = error.code.includes("too_") ? 413 : 400;
    return new Response(`${error.message}\n`, { status });
  }
});
