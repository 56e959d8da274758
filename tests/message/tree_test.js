import {
  assert,
  assertEquals,
  assertMatch,
  assertNotEquals,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import fc from "fast-check";
import {
  Message,
  MultipartError,
  RequestMessage,
  ResponseMessage,
} from "../../mod.ts";
import { build, outline, reread, trees, typed } from "../support/message.js";
import { casesOf } from "../support/cases.js";

const leaf = (body) => new Message({ body });
const texts = (message) => message.parts().map((part) => part.text());
const typeOf = (message) => message.headers.get("content-type");
const boundaryOf = (message) => typeOf(message).match(/boundary=(\w+)/)[1];

Deno.test("only multipart, message and application/http have parts", () => {
  assertEquals(typed("text/plain", "--b\r\n\r\na\r\n--b--").parts(), []);
  assertEquals(leaf("a").parts(), []);
  assertEquals(texts(typed("Multipart/X; boundary=b", "--b\n\na\n--b--")), [
    "a",
  ]);
  const [mail] = typed("message/rfc822", "Subject: hi\n\nText").parts();
  assertEquals([mail.headers.get("subject"), mail.text()], ["hi", "Text"]);
  assert(!("protocol" in mail));
});

Deno.test("parts know their parent, and walk goes depth first", () => {
  const inner = new Message({ parts: [leaf("1.1"), leaf("1.2")] });
  const top = reread(new Message({ parts: [inner, leaf("2")] }));
  const [first, second] = top.parts();
  const expected = [top, first, ...first.parts(), second];
  assertEquals([...top.walk()].map((m) => expected.indexOf(m)), [
    0,
    1,
    2,
    3,
    4,
  ]);
  assertEquals(expected.map((m) => expected.indexOf(m.parent)), [
    -1,
    0,
    1,
    1,
    0,
  ]);
});

Deno.test("a part is read-only until it is cloned or released", () => {
  for (
    const [make, change] of [
      [Message, (part) => part.headers.set("a", "c")],
      [Message, (part) => part.headers.append("Content-Type", "a/b")],
      [Message, (part) => part.headers.delete("a")],
      [Message, (part) => part.body = "new"],
      [Message, (part) => part.setParts([])],
      [Message, (part) => part.addPart(leaf("new"))],
      [RequestMessage, (part) => part.method = "PUT"],
      [RequestMessage, (part) => part.url = "/new"],
      [RequestMessage, (part) => part.protocol = "HTTP/2"],
      [ResponseMessage, (part) => part.status = 500],
      [ResponseMessage, (part) => part.statusText = "New"],
      [ResponseMessage, (part) => part.protocol = "HTTP/2"],
    ]
  ) {
    const part = new make({ headers: { a: "b" }, body: "old" });
    const top = typed(make === Message ? "message/x" : "message/http", [part]);
    const before = outline(top);
    assertThrows(() => change(part), TypeError, "clone it");
    const clone = part.clone();
    change(clone);
    assertEquals(outline(top), before);
    assertNotEquals(outline(clone), outline(part));
    top.setParts([]);
    change(part);
    top.setParts([part]);
    assertEquals(outline(reread(top)), outline(top));
  }
});

Deno.test("no array that goes in or comes out can change a tree", () => {
  const bytes = Uint8Array.of(97);
  const top = new Message({ parts: [leaf(bytes)] });
  for (const array of [bytes, top.body, top.parts()[0].body]) array.fill(0);
  top.parts().pop();
  assertEquals([texts(top), texts(reread(top))], [["a"], ["a"]]);
});

Deno.test("setParts replaces the content and its Content-* headers", () => {
  const headers = { "content-language": "en", "content-length": "3", x: "y" };
  const top = new Message({ headers, body: "old" });
  const [a, b] = [leaf("a"), leaf("b")];
  top.setParts([a, b]);
  assertEquals([...top.headers.keys()], ["content-type", "x"]);
  assertMatch(typeOf(top), /^multipart\/mixed; boundary=\w+$/);
  top.setParts(top.parts().reverse());
  assertEquals(texts(reread(top)), ["b", "a"]);
  top.setParts([]);
  assertEquals([a.parent, b.parent, reread(top).parts()], [
    undefined,
    undefined,
    [],
  ]);
});

Deno.test("a refused change changes nothing", () => {
  const foreign = new Message({ parts: [leaf("x")] }).parts()[0];
  const ranged = (range) =>
    new Message({ headers: { "content-range": range } });
  for (
    const [type, change, message] of [
      ["text/plain", (top, p) => top.setParts([p, foreign]), "belongs"],
      ["text/plain", (top) => top.addPart(foreign), "belongs"],
      ["text/plain", (top, p) => top.setParts([p, top]), "cycle"],
      ["text/plain", (top) => top.addPart(top), "cycle"],
      ["text/plain", (top, p) => top.setParts([p, p]), "twice"],
      ["text/plain", (top, p) => top.setParts([p, "text"]), "be a Message"],
      [
        "text/plain",
        (top) => top.addPart(new RequestMessage()),
        "application/http",
      ],
      ["message/rfc822", (top, p) => top.setParts([p, leaf("")]), "holds one"],
      ["message/rfc822", (top) => top.parts()[0].addPart(top), "cycle"],
      [
        "multipart/x; boundary=b",
        (top, p) => top.setParts([p, leaf("--b")]),
        "boundary",
      ],
      [
        "multipart/x; boundary=b",
        (top) => top.addPart(leaf("a\n--b--\nc")),
        "boundary",
      ],
      [
        "multipart/byteranges; boundary=b",
        (top) => top.addPart(ranged("bytes 0-4/9")),
        "0 bytes",
      ],
      [
        "multipart/byteranges; boundary=b",
        (top) => top.addPart(ranged("x")),
        "malformed",
      ],
    ]
  ) {
    const top = typed(type, type === "text/plain" ? "old" : [leaf("old")]);
    const [before, body, part] = [outline(top), top.text(), leaf("new")];
    assertThrows(() => change(top, part), Error, message);
    assertEquals([outline(top), top.text(), part.parent], [
      before,
      body,
      undefined,
    ]);
    assert(top.parts().every(({ parent }) => parent === top));
  }
  assertThrows(
    () => typed("message/http", [leaf("")]),
    TypeError,
    "RequestMessage",
  );
});

Deno.test("addPart first moves other content into part 1", () => {
  const headers = { "content-type": "a/b", "content-language": "en" };
  const top = new Message({ headers: { ...headers, x: "y" }, body: "old" });
  top.addPart(leaf("new"));
  assertEquals([...top.headers.keys()], ["content-type", "x"]);
  assertEquals(Object.fromEntries(top.parts()[0].headers), headers);
  assertEquals(texts(reread(top)), ["old", "new"]);

  for (const [init, count] of [[{}, 1], [{ body: "a" }, 2], [{ headers }, 2]]) {
    const message = new Message(init);
    message.addPart(leaf("new"));
    assertEquals(message.parts().length, count);
  }

  const mail = leaf("mail");
  const holder = typed("message/rfc822", [mail]);
  holder.addPart(leaf("new"));
  assertStrictEquals(mail.parent, holder.parts()[0]);
});

Deno.test("adding to a body that was read keeps its parts' headers as they were", () => {
  const part = "received: b\r\nA: 1\r\nreceived: a\r\n  folded\r\n\r\nsigned";
  const top = typed("multipart/x; boundary=b", `--b\r\n${part}\r\n--b--`);
  top.addPart(leaf("new"));
  assertEquals(top.text(), `--b\r\n${part}\r\n--b\r\n\r\nnew\r\n--b--\r\n`);
});

Deno.test("an automatic boundary occurs in no part", () => {
  const top = new Message({ parts: [leaf("a")] });
  for (const make of [() => top.clone(), () => leaf(`x${boundaryOf(top)}x`)]) {
    top.addPart(make());
    assert(texts(top).every((text) => !text.includes(boundaryOf(top))));
    assertEquals(outline(reread(top)), outline(top));
  }
});

Deno.test("a boundary of the user's is kept, where it is no delimiter", () => {
  const type = 'multipart/related; boundary="a b"; type=x';
  const top = typed(type, [leaf("x--a b\r\n--a bc")]);
  assertEquals([typeOf(top), texts(reread(top))], [type, ["x--a b\r\n--a bc"]]);
});

Deno.test("parts outlive a change of subtype or boundary", () => {
  for (const pass of [(message) => message, reread]) {
    const top = pass(new Message({ parts: [leaf("a"), leaf("--c")] }));
    top.headers.set("content-type", "multipart/alternative");
    assertMatch(typeOf(top), /^multipart\/alternative; boundary=/);
    top.headers.set("content-type", "multipart/x; boundary=b");
    const clash = () =>
      top.headers.set("content-type", "multipart/x; boundary=c");
    assertThrows(clash, MultipartError, "boundary");
    assertEquals(top.text(), "--b\r\n\r\na\r\n--b\r\n\r\n--c\r\n--b--\r\n");

    const [part] = top.parts();
    top.headers.set("content-type", "text/plain");
    assertEquals([top.parts(), part.parent], [[], undefined]);
    top.headers.set("content-type", "multipart/x; boundary=wrong");
    top.headers.set("content-type", "multipart/x; boundary=b");
    assertEquals(texts(top), ["a", "--c"]);
  }
});

Deno.test("a clone is deep, of the same class, and has no parent", () => {
  const request = new RequestMessage({ url: "/a", parts: [leaf("x")] });
  const a = new Message({ parts: [typed("application/http", [request])] });
  const b = new Message();
  b.setParts(a.parts().map((part) => part.clone()));
  assertEquals(b.parts().map(outline), a.parts().map(outline));
  assert([...b.walk()].every((part) => ![...a.walk()].includes(part)));
  assert(request.clone() instanceof RequestMessage && !request.clone().parent);
});

Deno.test("nothing that would break a first line gets into it", () => {
  for (
    const [kind, name, value] of [
      [RequestMessage, "method", "GET /"],
      [RequestMessage, "url", "/\r\nX: y"],
      [RequestMessage, "url", ""],
      [RequestMessage, "protocol", "HTTP/1.1\n"],
      [ResponseMessage, "status", 20],
      [ResponseMessage, "statusText", "OK\r\nX: y"],
    ]
  ) {
    assertThrows(() => new kind({ [name]: value }), TypeError, name);
    assertThrows(() => new kind()[name] = value, TypeError, name);
  }
  const call = typed("message/http", [new RequestMessage({ url: "/a é%20" })]);
  assertEquals(call.text(), "GET /a%20%C3%A9%20 HTTP/1.1\r\n\r\n");
});

Deno.test("any tree survives writing and reading", () => {
  fc.assert(
    fc.property(trees, (tree) => {
      const top = build(tree);
      assertEquals(outline(reread(top)), outline(top));
      assertEquals(top.clone().body, top.body);
    }),
    { seed: 5, numRuns: casesOf(300) },
  );
});

Deno.test("after any changes, body, parts and Content-Length agree", () => {
  const changes = fc.constantFrom(
    (top, part) => top.addPart(part),
    (top) => top.addPart(top.clone()),
    (top, part) => top.setParts([part]),
    (top) => top.setParts(top.parts().slice(1)),
    (top) => top.body = top.body.buffer,
    (top) => top.headers.set("content-length", "1"),
    (top) => top.headers.set("content-type", "text/plain"),
    (top) =>
      /^multi/.test(typeOf(top)) &&
      top.headers.set("content-type", "multipart/x"),
  );
  const steps = fc.array(fc.tuple(changes, trees), { maxLength: 8 });
  fc.assert(
    fc.property(steps, (steps) => {
      const top = new Message({ headers: { "content-length": "0" } });
      for (const [change, tree] of steps) {
        change(top, build(tree));
        const { length } = top.body;
        assertEquals(
          Number(top.headers.get("content-length") ?? length),
          length,
        );
        assertEquals(outline(reread(top)), outline(top));
      }
    }),
    { seed: 5, numRuns: casesOf(200) },
  );
});
