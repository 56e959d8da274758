import { assertEquals, assertThrows } from "@std/assert";
import { Message, MultipartError } from "../../mod.ts";
import { typed } from "../support/message.js";
import { latin1 } from "../support/multipart.js";

const MIXED = "multipart/mixed; boundary=b";
const INNER = "Content-Type: multipart/mixed; boundary=i";
const crlf = (text) => text.replaceAll("\n", "\r\n");
const leaves = (message) =>
  [...message.walk()].filter((part) => part.parts().length === 0)
    .map((part) => part.text());

const DAMAGED = [
  [MIXED, "--b\n\n1\n--b\n\n2", "truncated_body", ["1", "2"]],
  [MIXED, `--b\n${INNER}\n\n--i\n\n1\n--b\n\n2\n--b--`, "truncated_body", [
    "1",
    "2",
  ]],
  [MIXED, "--b\nA: 1\nno blank\n--b\n\n2\n--b--", "malformed_header", [
    "no blank",
    "2",
  ]],
  [MIXED, "--b\nA: 1\nx y\n\nz\n--b--", "malformed_header", ["x y\n\nz"]],
  [MIXED, "only text", "truncated_preamble", ["only text"]],
  ["multipart/mixed", "text", "invalid_boundary", ["text"]],
  ["message/http", "text", "malformed_message", ["text"]],
  ["message/rfc822", `${INNER}\n--i\n\n1\n--i--`, "malformed_header", ["1"]],
  ["message/rfc822", `A: 1\n${"x y\n".repeat(9000)}`, "malformed_header", [
    "x y\n".repeat(9000),
  ]],
];

Deno.test("a damaged body is an error, or with onDefect one report", async () => {
  for (const [type, text, code, expected] of DAMAGED) {
    for (const edit of [String, crlf]) {
      const source = { headers: { "content-type": type }, body: edit(text) };
      const refused = await Message.from(source);
      assertEquals(
        assertThrows(() => leaves(refused), MultipartError).code,
        code,
      );
      const codes = [];
      const message = await Message.from(source, {
        onDefect: (defect) => codes.push(defect.code),
      });
      const clones = [message.clone(), message.clone()];
      assertEquals(codes, []);
      for (const copy of [clones[0], message, message, clones[1]]) {
        assertEquals(leaves(copy), expected.map(edit), text);
      }
      for (const part of message.walk()) leaves(part.clone());
      assertEquals(codes, [code], text);
    }
  }
});

Deno.test("the same fault is reported for each part, and for a new body", () => {
  const part = `--b\n${INNER}\n\n--i\n\n1\n`;
  const places = [];
  const message = typed(MIXED, `${part}${part}--b--`, {
    onDefect: ({ message }) => places.push(/part ([\d.]+)/.exec(message)[1]),
  });
  leaves(message);
  message.body = `${part}--b--`;
  leaves(message);
  assertEquals(places, ["1.1", "2.1", "1.1"]);
});

Deno.test("limits stay errors, and so does a defect that onDefect throws", () => {
  const body = "--b\n\n1\n--b\n\n2";
  const limited = typed(MIXED, body, { maxParts: 1, onDefect() {} });
  assertThrows(() => limited.parts(), MultipartError, "maxParts");
  const refused = typed(MIXED, body, {
    onDefect(defect) {
      throw defect;
    },
  });
  for (const copy of [refused, refused, refused.clone()]) {
    assertThrows(() => copy.parts(), MultipartError, "ends in a body");
  }
});

Deno.test("a change never drops a body whose parts could not be read", () => {
  const unread = () => typed(MIXED, "--c\n\n1\n--c--", { onDefect() {} });
  const retyped = unread();
  retyped.headers.set("content-type", "multipart/mixed; boundary=c");
  assertEquals(leaves(retyped), ["1"]);
  const grown = unread();
  grown.addPart(new Message({ body: "2" }));
  assertEquals(leaves(grown), ["--c\n\n1\n--c--", "2"]);
});

Deno.test("message/* may hold prose, or start with a From line", () => {
  for (const type of ["rfc822", "global", "partial", "delivery-status"]) {
    for (
      const prose of [
        "Removed.\n\nSorry",
        " a\n",
        "From here\non",
        "word ".repeat(9000),
      ]
    ) {
      assertEquals(leaves(typed(`message/${type}`, prose)), [prose]);
    }
    for (const from of ["From a@b Fri Dec 18 10:00:00 2026", ">From - Fri"]) {
      const [mail] = typed(`message/${type}`, `${from}\nA: 1\n\nHi`).parts();
      assertEquals([[...mail.headers], mail.text()], [[["a", "1"]], "Hi"]);
    }
  }
  const note = "Note: this was\nnot delivered";
  assertEquals(leaves(typed("message/delivery-status", note)), [note]);
});

Deno.test("only in a digest is a part without a type a mail", () => {
  const body =
    "--b\n\nA: 1\n\nHi\n--b\nContent-Type: text/plain\n\nB: 2\n--b--";
  const of = (subtype) => typed(`multipart/${subtype}; boundary=b`, body);
  const again = ({ headers, body }) => new Message({ headers, body });
  for (const subtype of ["mixed", "alternative", "related", "report"]) {
    assertEquals(leaves(of(subtype)), ["A: 1\n\nHi", "B: 2"]);
  }
  const moved = new Message({
    parts: of("digest").parts().map((part) => part.clone()),
  });
  const [left, entered] = [of("digest"), of("mixed")];
  left.headers.set("content-type", "multipart/mixed");
  entered.headers.set("content-type", "multipart/digest");
  for (const message of [of("digest"), moved, left, entered]) {
    assertEquals(leaves(message), ["Hi", "B: 2"]);
    assertEquals(leaves(again(message)), ["Hi", "B: 2"]);
  }
});

Deno.test("a repeated header stays separate lines through any change", async () => {
  const lines = "Received: b, 1\nA: 1\nreceived: a\n 2\n";
  for (
    const [type, body] of [
      [MIXED, `--b\n${lines}\nx\n--b--`],
      ["message/rfc822", `${lines}\nx`],
      ["message/http", `PUT / HTTP/1.1\n${lines}\nx`],
    ].flatMap(([type, body]) => [[type, body], [type, crlf(body)]])
  ) {
    const [part] = typed(type, body).parts();
    const written = (copy) =>
      typed(type, [copy.clone()]).text().match(/(?<=^received: ).*/gim);
    for (const copy of [part.clone(), await Message.from(part)]) {
      copy.headers.set("a", "2");
      assertEquals(written(copy), ["b, 1", "a 2"]);
      copy.headers.append("Received", "c");
      assertEquals(written(copy), ["b, 1", "a 2", "c"]);
      copy.headers.set("received", copy.headers.get("received"));
      assertEquals(written(copy), ["b, 1, a 2, c"]);
    }
  }
});

Deno.test("text is read in the charset of its part, its form or the option", async () => {
  const field = (name, value) =>
    `--b\nContent-Disposition: form-data; name="${name}"\n\n${value}\n`;
  const form = "multipart/form-data; boundary=b";
  for (
    const [type, before, charset] of [
      [MIXED, "", "windows-1252"],
      [`${form}; charset=windows-1252`, "", "koi8-r"],
      [`${form}; charset=koi8-r`, field("_charset_", "windows-1252")],
    ]
  ) {
    const body = latin1(`${before}${field("city", "Z\xfcrich")}--b--`);
    const message = await Message.from({
      headers: { "content-type": type },
      body,
    }, { charset });
    assertEquals(message.parts().at(-1).clone().text(), "Zürich");
  }
});

Deno.test("with live, a part's Content-Length is held to", async () => {
  const source = {
    headers: { "content-type": MIXED },
    body: crlf("--b\nContent-Length: 1\n\nlong\n--b--"),
  };
  assertEquals(leaves(await Message.from(source)), ["long"]);
  const live = await Message.from(source, { live: true });
  assertThrows(() => live.parts(), MultipartError, "Content-Length");
});
