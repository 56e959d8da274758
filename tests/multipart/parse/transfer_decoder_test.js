import { assertEquals, assertThrows } from "@std/assert";
import fc from "fast-check";
import { MultipartError, TransferDecoderStream } from "../../../mod.ts";
import { cut, join } from "../../support/bytes.js";
import { fromLatin1, latin1 } from "../../support/multipart.js";
import { casesOf } from "../../support/cases.js";

/** The decoded byte string, or the error's code and offset. */
async function decode(encoding, input, sizes = [input.length]) {
  const stream = ReadableStream.from(cut(latin1(input), ...sizes))
    .pipeThrough(new TransferDecoderStream(encoding));
  try {
    return fromLatin1(join(await Array.fromAsync(stream)));
  } catch (error) {
    if (!(error instanceof MultipartError)) throw error;
    return [error.code, error.offset];
  }
}

Deno.test("TransferDecoderStream undoes each encoding, as senders write it", async () => {
  const blanks = " ".repeat(2048);
  for (
    const [encoding, input, expected] of [
      ...[null, undefined, "", "7bit", "8BIT", "8-bit", "binary"]
        .map((name) => [name, "=41 \r\n\xff", "=41 \r\n\xff"]),
      ...["BASE64", '"base64"', "(c) base64 (d)", "base64;", "base64, base64"]
        .map((name) => [name, "YQ==", "a"]),
      ["base64", "Y W\r\nJj\nZA=\r\n=\r\nZQ==Zg", "abcdef"],
      ["base64", "YWJj*", ["invalid_base64", 4]],
      ["base64", "YWJj\xa0", ["invalid_base64", 4]],
      ["base64", "YWJjZ", ["invalid_base64", 5]],
      ["base64", "YWJjZ=YQ", ["invalid_base64", 5]],
      ["quoted-printable", "=C3=ab=\r\nb= \t\nc=", "\xc3\xabbc"],
      ["quoted-printable", "a \t\r\nb=20\nc =\r\n d ", "a\r\nb \nc  d"],
      ["quoted-printable", "1 = 1 ==41 =4x =4", "1 = 1 =A =4x =4"],
      ["quoted-printable", `${blanks}a`, `${blanks}a`],
    ]
  ) {
    assertEquals(await decode(encoding, input), expected, input);
    assertEquals(await decode(encoding, input, [1]), expected, input);
  }
});

Deno.test("TransferDecoderStream refuses an encoding that it does not know", () => {
  const make = () => new TransferDecoderStream("x-uuencode");
  const error = assertThrows(make, MultipartError, '"x-uuencode"');
  assertEquals(error.code, "unknown_transfer_encoding");
});

const sizes = fc.array(fc.integer({ min: 1, max: 9 }), { minLength: 1 });
const RUNS = { seed: 14, numRuns: casesOf(300) };

Deno.test("transfer decoding does not depend on where chunks are cut", async () => {
  const unit = fc.constantFrom(..."== \t\r\n4Af/*", "\r\n", "YWJj", "=3D");
  await fc.assert(
    fc.asyncProperty(fc.string({ unit }), sizes, async (input, sizes) => {
      for (const encoding of ["base64", "quoted-printable"]) {
        assertEquals(
          await decode(encoding, input, sizes),
          await decode(encoding, input),
        );
      }
    }),
    RUNS,
  );
});

Deno.test("transfer decoding gives back any bytes", async () => {
  const escape = (byte) => `=${byte.toString(16).padStart(2, "0")}`;
  await fc.assert(
    fc.asyncProperty(fc.uint8Array(), sizes, async (bytes, sizes) => {
      const plain = fromLatin1(bytes);
      const base64 = btoa(plain).replace(/.{5}/g, "$&\r\n");
      assertEquals(await decode("base64", base64, sizes), plain);
      const quoted = Array.from(bytes, escape).join("=\r\n");
      assertEquals(await decode("quoted-printable", quoted, sizes), plain);
    }),
    RUNS,
  );
});
