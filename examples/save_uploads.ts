// Streams uploaded files into a folder, under safe names.
//   deno run --allow-net --allow-write examples/save_uploads.ts uploads 8080
//   curl -F file=@README.md http://127.0.0.1:8080/
import { MultipartError, type MultipartPart, parseMultipart } from "../mod.ts";

const [folder = "uploads", port = "8080"] = Deno.args;

/** The sender chooses the name, so keep only harmless characters of its end. */
function safeName(filename: string): string {
  const base = filename.split(/[\\/]/).at(-1)!;
  const plain = base.replace(/[^\p{L}\p{N}._-]/gu, "_");
  return `${crypto.randomUUID()}-${[...plain].slice(-50).join("")}`;
}

async function save(part: MultipartPart, name: string): Promise<void> {
  await Deno.writeFile(`${folder}/${name}`, part.body, { createNew: true });
}

await Deno.mkdir(folder, { recursive: true });
Deno.serve({ hostname: "127.0.0.1", port: Number(port) }, async (request) => {
  const limits = { maxParts: 100, maxTotalSize: 2 ** 30 };
  const saved: string[] = [];
  try {
    for await (const part of parseMultipart(request, limits)) {
      if (!part.filename) continue;
      saved.push(safeName(part.filename));
      await save(part, saved.at(-1)!);
    }
    return Response.json(saved);
  } catch (error) {
    await Promise.allSettled(
      saved.map((name) => Deno.remove(`${folder}/${name}`)),
    );
    if (!(error instanceof MultipartError)) throw error;
    return new Response(`${error.message}\n`, { status: 400 });
  }
});
