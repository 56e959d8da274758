// A row for each MUST that tus 1.0.0 and the draft put on a server. Those for
// what is not offered (concatenation, checksum trailers, 104) have none.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { testWith } from "../support/harness.js";
import {
  assertReply,
  chunked,
  draft,
  hashOf,
  TUS,
  uploadServer,
} from "../support/resumable.js";

const test = testWith("net");
const HTTP_DATE = /^\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT$/;
const LIMITS = /^max-size=100, max-append-size=50\b/;

// Each row gets the creation URL, an upload that has "abc" of 6 bytes, and the server.
const TUS_ROWS = {
  async "every reply names the version"({ files, upload }) {
    const replies = [
      await files.create(1),
      await files.create("x"),
      await upload.head(),
      await upload.append(0, "x"),
      await upload.finish(3, "def"),
      await upload.call("DELETE"),
      await upload.head(),
    ];
    for (const reply of replies) assertEquals(reply["tus-resumable"], "1.0.0");
  },
  async "another version gets 412 and ours, and has no effect"({ upload }) {
    for (const version of ["0.2.2", "2.0.0", undefined]) {
      const reply = await upload.append(3, "d", { "tus-resumable": version });
      assertReply(reply, 412, { "tus-version": "1.0.0" });
    }
    assertEquals(await upload.offset(), 3);
  },
  async "offsets and lengths are whole numbers from 0"({ files, upload }) {
    for (const bad of ["-1", "1.5", "1e1", "0x3", "3, 3", ""]) {
      assertReply(await files.create(bad), 400, { text: /Upload-Length/ });
      assertReply(await upload.append(bad, "d"), 400, {
        text: /Upload-Offset/,
      });
    }
  },
  async "OPTIONS lists versions, extensions, size and algorithms"({ files }) {
    assertReply(await files.call("OPTIONS"), 200, {
      "tus-version": "1.0.0",
      "tus-max-size": 100,
      "tus-extension":
        "creation,creation-with-upload,creation-defer-length,expiration,checksum,termination",
      "tus-checksum-algorithm": /^sha1(,[a-z\d]+)+$/,
    });
  },
  async "OPTIONS ignores the client's version"({ files }) {
    assertReply(await files.call("OPTIONS", { "tus-resumable": "9" }), 200);
  },
  async "an override replaces the method"({ files, upload, server }) {
    const as = (method) => ({ "x-http-method-override": method });
    const piece = { ...TUS.appending(), "upload-offset": 3, ...as("PATCH") };
    assertReply(await upload.call("POST", piece, "d"), 204);
    assertReply(await upload.call("DELETE", as("HEAD")), 200, {
      "upload-offset": 4,
    });
    assertReply(await files.call("POST", as("OPTIONS")), 204, {
      "tus-version": "1.0.0",
    });
    assertReply(await files.call("POST", as("PUT")), 405);
    assertReply(await upload.call("POST", as("DELETE")), 204);
    assertEquals(server.seen, []);
  },
  async "HEAD has the offset, also at 0 and at the end"({ files, upload }) {
    assertEquals(await (await files.start(6)).offset(), 0);
    await upload.finish(3, "def");
    assertEquals(await upload.offset(), 6);
  },
  async "HEAD has a known length, and then no deferral"({ upload }) {
    assertReply(await upload.head(), 200, {
      "upload-length": 6,
      "upload-defer-length": undefined,
    });
  },
  async "HEAD forbids caching"({ upload }) {
    assertReply(await upload.head(), 200, { "cache-control": "no-store" });
  },
  async "a PATCH needs the protocol's media type"({ upload }) {
    const reply = await upload.append(3, "d", { "content-type": "text/plain" });
    assertReply(reply, 415, { text: /Content-Type/ });
  },
  async "a wrong offset gets 409 and changes nothing"({ upload }) {
    for (const offset of [0, 2, 4]) {
      assertReply(await upload.append(offset, "x"), 409, { text: /is at 3/ });
    }
    assertEquals(await upload.offset(), 3);
  },
  async "a good PATCH gets 204 and the new offset"({ upload }) {
    assertReply(await upload.append(3, "de"), 204, { "upload-offset": 5 });
    assertReply(await upload.append(5, "f"), 204, { "upload-offset": 6 });
  },
  async "a creation gives a length or defers it with 1"({ files }) {
    for (const [length, defer] of [[], [undefined, 2], [1, 1]]) {
      const headers = { "upload-length": length, "upload-defer-length": defer };
      assertReply(await files.call("POST", headers), 400, { text: /Defer/ });
    }
  },
  async "HEAD tells a deferral until the length comes"({ files }) {
    const upload = await files.start();
    await upload.append(0, "a");
    assertReply(await upload.head(), 200, { "upload-defer-length": 1 });
    await upload.append(1, "", { "upload-length": 2 });
    assertReply(await upload.head(), 200, { "upload-length": 2 });
  },
  async "a length never changes"({ upload }) {
    assertReply(await upload.append(3, "d", { "upload-length": 4 }), 400);
    assertReply(await upload.head(), 200, { "upload-length": 6 });
  },
  async "metadata has unique keys and base64 values"({ files }) {
    for (const bad of ["a YQ==,a Yg==", "a b YQ==", "a *"]) {
      assertReply(await files.create(1, { "upload-metadata": bad }), 400, {
        text: /Upload-Metadata/,
      });
    }
  },
  async "HEAD repeats the metadata as it came"({ files }) {
    const metadata = { "upload-metadata": "b Yg==,flag,a YQ" };
    const upload = await files.start(1, metadata);
    assertReply(await upload.head(), 200, metadata);
    await upload.finish(0, "x");
    assertReply(await upload.head(), 200, metadata);
  },
  async "a length over the maximum gets 413"({ files }) {
    assertReply(await files.create(100), 201);
    for (const length of [101, "9".repeat(30)]) {
      assertReply(await files.create(length), 413, { text: /maxRequestBytes/ });
    }
  },
  async "a creation gets 201 and the upload's URL"({ files }) {
    for (const length of [0, 1]) {
      const reply = await files.create(length);
      assertReply(reply, 201);
      assertReply(await reply.upload.head(), 200, { "upload-length": length });
    }
  },
  async "a creation with bytes gets their offset"({ files }) {
    for (const length of [2, 5]) {
      assertReply(await files.create(length, TUS.appending(), "ab"), 201, {
        "upload-offset": 2,
      });
    }
  },
  async "a creation and every PATCH tell the expiry"({ files, upload }) {
    const replies = [
      await files.create(1),
      await upload.append(3, "d"),
      await upload.append(0, "x"),
      await upload.append("x", "x"),
      await upload.append(4, "too much"),
      await upload.append(4, "e", TUS.checksum("x")),
      await upload.append(4, "e", { "content-type": "text/plain" }),
    ];
    for (const { "upload-expires": date = "" } of replies) {
      assertMatch(date, HTTP_DATE);
      assert(Date.parse(date) > Date.now());
    }
  },
  async "checksums are verified, sha1 among them"({ files }) {
    const offer = await files.call("OPTIONS");
    const upload = await files.start(50);
    for (
      const [at, name] of offer["tus-checksum-algorithm"].split(",").entries()
    ) {
      const sum = { "upload-checksum": `${name} ${hashOf(name, "x")}` };
      assertReply(await upload.append(at, "y", sum), 460);
      assertReply(await upload.append(at, "x", sum), 204);
    }
  },
  async "a piece with a bad checksum is dropped"({ upload }) {
    for (const sum of ["crc99 AAAA", "sha1", "sha1 *"]) {
      const reply = await upload.append(3, "d", { "upload-checksum": sum });
      assertReply(reply, 400, { text: /Upload-Checksum/ });
    }
    assertReply(await upload.append(3, "def", TUS.checksum("x")), 460);
    assertEquals(await upload.offset(), 3);
  },
  async "DELETE gets 204, and the upload is gone"({ upload, server }) {
    assertReply(await upload.call("DELETE"), 204);
    assertReply(await upload.head(), 404, { "upload-offset": undefined });
    assertReply(await upload.append(3, "d"), 404);
    assertEquals((await server.store.usage()).bytes, 0);
  },
};

const DRAFT_ROWS = {
  async "the offset never goes back"({ upload }) {
    await upload.append(0, "x");
    await upload.finish(3, chunked("d"));
    await upload.append(3, "d", draft(8).checksum("x"));
    assertEquals(await upload.offset(), 3);
  },
  async "an upload whose state is lost takes nothing more"({ upload }) {
    assertReply(await upload.call("DELETE"), 204);
    assertReply(await upload.head(), 404);
    assertReply(await upload.append(0, "abc"), 404);
  },
  async "a malformed Upload-Offset counts as absent"({ upload }) {
    for (const bad of ["-3", "3.0", '"3"', "?1", "3, 3"]) {
      assertReply(await upload.append(bad, "d"), 400, {
        text: /Upload-Offset/,
      });
    }
    const reply = await upload.append('3;a;b="x;y";c=%"z"', "d");
    assertEquals(reply["upload-offset"], "4");
  },
  async "a malformed Upload-Complete counts as absent"({ files, upload }) {
    for (const bad of ["1", "true", "?2", "?1, ?1"]) {
      const flag = { "upload-complete": bad };
      assertReply(await upload.append(3, "d", flag), 400);
      assertReply(await files.create(1, flag), 200, { location: undefined });
    }
  },
  async "a malformed Upload-Length counts as absent"({ files }) {
    for (const bad of ["-1", "1.5", "?1", "1".repeat(16)]) {
      const upload = await files.start(bad);
      assertReply(await upload.head(), 204, { "upload-length": undefined });
    }
  },
  async "an acknowledged offset is the old one and the body"({ upload }) {
    assertEquals((await upload.append(3, chunked("de")))["upload-offset"], "5");
  },
  async "lengths agree, within a request and across them"({ files, upload }) {
    const replies = [
      await files.create(3, { "upload-complete": "?1" }, "ab"),
      await upload.append(3, "d", { "upload-length": 7 }),
      await upload.finish(3, "d"),
      await upload.finish(3, chunked("d")),
    ];
    for (const reply of replies) {
      assertReply(reply, 400, { text: /#inconsistent-upload-length/ });
    }
  },
  async "OPTIONS tells the limits and the media type"({ files }) {
    assertReply(await files.call("OPTIONS"), 200, {
      "upload-limit": LIMITS,
      "accept-patch": "application/partial-upload",
    });
  },
  async "a whole creation that succeeds is told as complete"({ files }) {
    const reply = await files.create(2, { "upload-complete": "?1" }, "ab");
    assertReply(reply, 200, { "upload-complete": "?1", text: "Thanks" });
  },
  async "a partial creation gets the URL and the limits"({ files }) {
    assertReply(await files.create(5, {}, "ab"), 201, {
      location: /resumableUpload=/,
      "upload-limit": LIMITS,
      "upload-complete": "?0",
    });
  },
  async "a creation's length is recorded"({ upload }) {
    assertReply(await upload.head(), 204, { "upload-length": 6 });
  },
  async "an append's length is recorded, even if it breaks"({ files, server }) {
    const [told, implied] = [await files.start(), await files.start()];
    await told.append(0, "a", { "upload-length": 9 });
    await server.breakOff(implied, 0, "", 9);
    for (const upload of [told, implied]) {
      assertReply(await upload.head(), 204, { "upload-length": 9 });
    }
  },
  async "a broken creation completes nothing"({ files, server }) {
    await server.breakOff(files, undefined, "ab", 6);
    assertEquals([server.seen, (await server.store.usage()).transfers], [
      [],
      1,
    ]);
  },
  async "a broken append completes nothing"({ upload, server }) {
    await server.breakOff(upload, 3, "de", 3);
    assertReply(await upload.head(), 204, { "upload-complete": "?0" });
    assertEquals(server.seen, []);
  },
  async "HEAD and GET tell the offset and the limits"({ upload }) {
    for (const method of ["HEAD", "GET"]) {
      assertReply(await upload.call(method), 204, {
        "upload-offset": 3,
        "upload-limit": LIMITS,
        "cache-control": "no-store",
      });
    }
  },
  async "a wrong offset gets 409, ?0 and the right one"({ upload }) {
    assertReply(await upload.finish(5, "f"), 409, {
      "upload-complete": "?0",
      "upload-offset": 3,
      "content-type": "application/problem+json",
      text:
        /mismatching-upload-offset.*"expected-offset":3,"provided-offset":5/,
    });
  },
  async "only the flag completes, and its reply says so"({ upload, server }) {
    assertEquals((await upload.append(3, "def"))["upload-complete"], "?0");
    assertEquals(server.seen, []);
    assertReply(await upload.finish(6, ""), 200, { "upload-complete": "?1" });
  },
  async "passing the length ends the upload, declared or not"({ files }) {
    for (const body of ["abc", chunked("abc")]) {
      const upload = await files.start(2);
      assertReply(await upload.append(0, body), 400, { text: /past/ });
      assertReply(await upload.head(), 404);
    }
  },
  async "a complete upload takes no more, declared or not"({ upload }) {
    await upload.finish(3, "def");
    for (const body of ["g", chunked("g")]) {
      assertReply(await upload.finish(6, body), 400, { text: /is complete/ });
    }
  },
  async "appends that race do not mix"({ upload, server }) {
    await Promise.all([upload.finish(3, "def"), upload.finish(3, "DEF")]);
    assertMatch(server.bodies().join(), /^abc(def|DEF)$/);
  },
  async "a told offset is accepted by the next append"({ upload, server }) {
    await server.breakOff(upload, 3, "d", 3);
    const offset = await upload.offset();
    assertReply(await upload.finish(offset, "abcdef".slice(offset)), 200);
    assertEquals(server.bodies(), ["abcdef"]);
  },
  async "an upload's URL is new, and tells only its protocol"({ files }) {
    const [first, second] = [await files.create(1), await files.create(1)];
    assertMatch(first.location, /^\.\/files\?resumableUpload=draft\d\.\w{32}$/);
    assert(first.location !== second.location);
  },
  async "metadata is made harmless before it is used"({ files, server }) {
    const metadata = { "upload-metadata": `filetype ${btoa("a/b\r\nx: y")}` };
    await (await files.start(1, metadata)).finish(0, "x");
    const { "content-type": type, x } = server.seen[0].headers;
    assertEquals([type, x], ["application/octet-stream", undefined]);
  },
};

const TABLES = [
  [TUS, TUS_ROWS],
  ...[5, 6, 7, 8].map((version) => [draft(version), DRAFT_ROWS]),
];
for (const [protocol, rows] of TABLES) {
  test(`the MUSTs of ${protocol.name}`, async (t) => {
    for (const [rule, check] of Object.entries(rows)) {
      await t.step(rule, async () => {
        using server = uploadServer({
          maxRequestBytes: 100,
          maxAppendBytes: 50,
        });
        const files = server.speak(protocol);
        const upload = await files.start(6);
        await upload.append(0, "abc");
        await check({ files, upload, server });
      });
    }
  });
}
