import { assertEquals } from "@std/assert";
import fc from "fast-check";
import { encodeMultipart, parseFormData } from "../../mod.ts";
import { randomBytes } from "../support/bytes.js";
import {
  fromLatin1,
  latin1,
  mapParts,
  outcomeOf,
} from "../support/multipart.js";
import { serve } from "../support/net.js";
import { succeed, tempDir } from "../support/process.js";

Deno.test("a form from curl is read", async () => {
  using dir = tempDir();
  const content = randomBytes(3_000_000);
  await Deno.writeFile(dir.path("résumé 日.bin"), content);
  const describe = async (
    part,
  ) => [part.name, part.filename, fromLatin1(await part.bytes())];
  using server = serve(async (request) =>
    Response.json(await mapParts(request, describe, { strict: true }))
  );
  const { stdout } = await succeed("curl", [
    ...["-s", server.url, "-F", 'a"b=Zoe', "-F", "empty="],
    ...["-F", `file=@${dir.path("résumé 日.bin")}`],
  ]);
  assertEquals(JSON.parse(stdout), [
    ['a"b', null, "Zoe"],
    ["empty", null, ""],
    ["file", "résumé 日.bin", fromLatin1(content)],
  ]);
});

Deno.test("parseFormData decodes curl's encoders, groups and unnamed files", async () => {
  using dir = tempDir();
  const content = fromLatin1(randomBytes(200_000));
  const [a, b] = [dir.path("a.bin"), dir.path("b.txt")];
  await Deno.writeFile(a, latin1(content));
  await Deno.writeTextFile(b, "a = b ");
  const describe = async ([name, value]) =>
    typeof value === "string"
      ? [name, value]
      : [name, value.name, fromLatin1(await value.bytes())];
  using server = serve(async (request) => {
    const form = await parseFormData(request, { strict: true });
    return Response.json(await Array.fromAsync(form, describe));
  });
  const fields = [
    `base64=@${a};encoder=base64`,
    `quoted=@${a};encoder=quoted-printable`,
    "text=Zoë;encoder=quoted-printable",
    `pair=@${a};encoder=base64,${b}`,
    `photo=<${a};type=image/jpeg`,
  ];
  const { stdout } = await succeed("curl", [
    ...["-s", server.url],
    ...fields.flatMap((field) => ["-F", field]),
  ]);
  assertEquals(JSON.parse(stdout), [
    ["base64", "a.bin", content],
    ["quoted", "a.bin", content],
    ["text", "Zoë"],
    ["pair", "a.bin", content],
    ["pair", "b.txt", "a = b "],
    ["photo", "blob", content],
  ]);
});

// Each peer reads a JSON list of byte strings, and prints `[lines, body]` lists.
const PEERS = {
  "/usr/bin/perl": [
    "-e",
    `
    use JSON::PP; use HTTP::MultiPartParser;
    my $json = JSON::PP->new->ascii; local $/; binmode STDIN, ":utf8";
    print $json->encode([map {
      my @parts;
      my $parser = HTTP::MultiPartParser->new(
        boundary => "b=1",
        on_header => sub { push @parts, [[@{$_[0]}], ""] },
        on_body => sub { $parts[-1][1] .= $_[0] });
      $parser->parse($_); $parser->finish; \\@parts
    } @{$json->decode(<STDIN>)}]);`,
  ],
  "/usr/bin/python3": [
    "-c",
    `
import email, json, re, sys
head = b'Content-Type: multipart/mixed; boundary="b=1"\\r\\n\\r\\n'
def read(part):
    lines = [re.sub(r"\\r\\n[ \\t]+", " ", f"{k}: {v}") for k, v in part.items()]
    return [lines, part.get_payload(decode=True).decode("latin1")]
print(json.dumps([
    [read(part) for part in email.message_from_bytes(head + body.encode("latin1")).get_payload()]
    for body in json.loads(sys.stdin.buffer.read())]))`,
  ],
};

const anyContent = fc.string({
  unit: fc.constantFrom(
    "\r\n",
    "\n",
    "\r",
    "--",
    "x--b=1",
    "\r\n--b=2",
    "\0",
    "\xff",
    "text",
  ),
  size: "medium",
});
const anyPart = fc.record({
  headers: fc.array(
    fc.tuple(
      fc.stringMatching(/^X-[a-z]{1,5}$/),
      fc.stringMatching(/^\w+( \w+)*$/),
    ),
    { minLength: 1 },
  ),
  body: anyContent.map(latin1),
});

for (const [program, args] of Object.entries(PEERS)) {
  Deno.test(`${program} and MultipartParser agree on generated bodies`, async () => {
    const bodies = [];
    for (
      const parts of fc.sample(fc.array(anyPart, { minLength: 1 }), {
        seed: 1,
        numRuns: 200,
      })
    ) {
      const { body } = encodeMultipart(parts, { boundary: "b=1" });
      const plain = fromLatin1(await new Response(body).bytes());
      bodies.push(plain, "preamble\r\n" + plain.replace(/(?<=\w) /g, "\r\n\t"));
    }
    const { stdout } = await succeed(program, args, {
      input: JSON.stringify(bodies),
    });
    const ours = bodies.map((body) =>
      outcomeOf([latin1(body)], { boundary: "b=1" })
    );
    assertEquals(JSON.parse(stdout).map((parts) => ({ parts })), ours);
  });
}
