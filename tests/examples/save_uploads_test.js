import { assertEquals, assertMatch } from "@std/assert";
import { assertBytes, randomBytes } from "../support/bytes.js";
import { testWith } from "../support/harness.js";
import { inProject, startServer, tempDir } from "../support/process.js";

const test = testWith("net", "run", "read", "write");

test("the upload example keeps whole files only, inside its folder", async () => {
  using dir = tempDir();
  const example = inProject("examples/save_uploads.ts");
  await using server = await startServer([
    "run",
    "-NW",
    example,
    dir.root,
    "0",
  ]);
  const content = randomBytes(300_000);
  const form = new FormData();
  form.set("field", "not a file");
  form.set("file", new File([content], "../..\\evil <name>.bin"));
  const upload = new Response(form);
  const [headers, body] = [[...upload.headers], await upload.bytes()];
  const send = (body) => fetch(server.url, { method: "POST", headers, body });

  const { field, file: name } = Object.fromEntries(
    await (await send(body)).json(),
  );
  assertEquals(field, "not a file");
  assertMatch(name, /^[\w-]+-evil__name_\.bin$/);
  assertBytes(await Deno.readFile(dir.path(name)), content);
  assertMatch(await (await send(body.slice(0, -99))).text(), /ends in a body/);
  for (let count = 0; count < 101; count++) {
    form.append("more", new File([], "a"));
  }
  form.delete("file");
  const refusal = await fetch(server.url, { method: "POST", body: form });
  assertEquals(refusal.status, 413);
  assertMatch(await refusal.text(), /maxFiles is 100/);
  assertEquals(dir.list(), [name]);
});
