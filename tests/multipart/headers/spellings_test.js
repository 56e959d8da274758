import { assertEquals, assertRejects } from "@std/assert";
import fc from "fast-check";
import { Message, MultipartError } from "../../../mod.ts";
import { utf8 } from "../../support/bytes.js";
import { fromLatin1, mapParts, responseOf } from "../../support/multipart.js";

Deno.test("a boundary is found among commas, comments, pieces and repeats", async () => {
  for (
    const [rest, boundary = "b"] of [
      [", boundary=b"],
      [",boundary=b"],
      [" boundary=b"],
      ["; charset=utf-8, boundary=b"],
      ["; boundary=b, charset=utf-8"],
      ["; boundary=b charset=utf-8"],
      ['; boundary="b",x=1'],
      [";\tboundary\t=\tb\t; x"],
      ["; boundary=b (a; (nested) \\) comment)"],
      [' (a); (b) boundary (c) = (d) "b" (e)'],
      ["; boundary*=us-ascii'en'a%20b", "a b"],
      ['; boundary*1="b"; boundary*0=a', "ab"],
      ["; boundary*0*=''%61; boundary*1=b; boundary=ab", "ab"],
      ['; boundary=b; BOUNDARY="b"'],
      ["; boundary=b, multipart/form-data; boundary=b"],
      ['; boundary="b",Multipart/Form-Data; boundary="b"'],
      [", multipart/form-data; boundary=b"],
      ["; boundary=b, multipart/form-data"],
      ['; boundary="b'],
      ...["a,b=c", "a,b/c", "a b", "a(b)", "(a)", "(a)b", "'b'"]
        .map((own) => [`; boundary=${own}`, own]),
      ['; boundary="a, boundary=c (d)"', "a, boundary=c (d)"],
    ]
  ) {
    const type = `multipart/form-data${rest}`;
    const make = () =>
      responseOf(`--${boundary}\r\n\r\nx\r\n--${boundary}--`, type);
    assertEquals(await mapParts(make()), ["x"], type);
    const message = await Message.from(make());
    message.addPart(new Message({ body: "y" }));
    assertEquals(await mapParts(message.toResponse()), ["x", "y"], type);
  }
});

Deno.test("a type that could be read in two ways is refused when strict", async () => {
  for (
    const rest of [
      "; boundary=c",
      ", boundary=c",
      ", multipart/mixed; boundary=c",
      "; boundary*=''c",
      "; boundary*0=b; boundary*1=c",
      "; boundary*=''b; boundary*0=c",
      "; (; boundary=c;)",
      ", application/json",
    ]
  ) {
    const type = `multipart/mixed; boundary=b${rest}`;
    const response = () => responseOf("--b\r\n\r\nx\r\n--b--", type);
    assertEquals(await mapParts(response()), ["x"], type);
    const read = () => mapParts(response(), undefined, { strict: true });
    const error = await assertRejects(read, MultipartError, "has two");
    assertEquals(error.code, "invalid_boundary");
  }
});

async function filenameIn(header, subtype = "mixed") {
  const body = `--b\r\n${header}\r\n\r\n\r\n--b--`;
  const response = responseOf(body, `multipart/${subtype}; boundary=b`, 999);
  return (await mapParts(response, (part) => part.filename))[0];
}
const ATTACHED = "Content-Disposition: attachment; ";

Deno.test("loosely written encoded words are decoded", async () => {
  for (
    const [words, filename = words] of [
      ["=?UTF-8?Q?caf=C3?= =?UTF-8?Q?=A9.pdf?=", "café.pdf"],
      ["=?UTF-8?Q?caf=c3?==?utf-8?b?qQ?=.pdf", "café.pdf"],
      ["=?utf-8?B?YQ?=\r\n\t=?utf-8?B?Yg===?=", "ab"],
      ["=?utf-8?B?Y2Fm w6k=?=", "café"],
      ["=?utf8*fr?Q?un caf=C3=A9? oui??=", "un café? oui?"],
      ["\xc3\xa0 =?latin1?Q?\xe9?= b =?utf-8?Q??=", "à é b "],
      ["=?iso-2022-jp?B?GyRCRnwbKEI=?= =?iso-2022-jp?B?GyRCS1wbKEI=?=", "日本"],
      ["=?cp932?Q?=93?= =?cp932?Q?=FA?=", "日"],
      ["=?unknown?Q?a?= =?unknown?Q?b?="],
      ["=?utf-8?B?*?="],
      ["=?utf-8?Q?a"],
    ]
  ) assertEquals(await filenameIn(`${ATTACHED}filename="${words}"`), filename);
  const pieces = 'filename*0="=?utf-8?Q?caf=C"; filename*1="3=A9?="';
  assertEquals(await filenameIn(ATTACHED + pieces), "café");
});

Deno.test("a name may be cut into words at any byte", async () => {
  const names = fc.string({ unit: fc.constantFrom(..."a é日😀?=_") });
  await fc.assert(
    fc.asyncProperty(names, fc.nat(20), async (name, at) => {
      const bytes = fromLatin1(utf8(name));
      const words = [bytes.slice(0, at), bytes.slice(at)]
        .map((piece) => `=?utf-8?B?${btoa(piece).replaceAll("=", "")}?=`);
      const header = `${ATTACHED}filename="${words.join(" ")}"`;
      assertEquals(await filenameIn(header), name);
    }),
    { seed: 14, numRuns: 100 },
  );
  const cut = "=?utf-8?B?Y2Fmw?= =?utf-8?B?6kucGRm?=";
  assertEquals(await filenameIn(`${ATTACHED}filename="${cut}"`), "café.pdf");
});

Deno.test("the name in Content-Type is the file's, except in forms", async () => {
  const typed = 'Content-Type: application/pdf; name="=?utf-8?Q?a.pdf?="';
  const field = "Content-Disposition: form-data; name=f";
  assertEquals(await filenameIn(typed), "a.pdf");
  assertEquals(await filenameIn(`${typed}\r\n${ATTACHED}`), "a.pdf");
  assertEquals(await filenameIn(`${typed}\r\n${ATTACHED}filename=b`), "b");
  assertEquals(await filenameIn(`${typed}\r\n${field}`), undefined);
  assertEquals(await filenameIn(typed, "form-data"), undefined);
});
