// The gateway passes a message on as it was meant, or refuses it.
import { assertEquals, assertMatch } from "@std/assert";
import { utf8 } from "../support/bytes.js";
import { cliTest as test, startServe } from "../support/cli.js";
import { rawSocket, serve } from "../support/net.js";
import { rawBackend, reply } from "../support/raw_backend.js";

async function ask({ port }, line, headers = "Host: a.test", body = "") {
  using socket = await rawSocket(
    port,
    `${line} HTTP/1.1\r\n${headers}\r\nConnection: close\r\n\r\n${body}`,
  );
  return await socket.readUntil(/never/);
}

test("the target arrives as it came, but never leaves the upstream's path", async () => {
  const seen = [];
  using upstream = serve(async (request) => {
    seen.push(request.url.replace(/^.*?\/api/, ""));
    return new Response(await request.text());
  });
  await using gateway = await startServe(
    "--upstream",
    `${upstream.url}/api`,
    "--resumable",
  );
  const kept = [
    "/x?name='Ann'",
    '/{a}/`b`?c="<d>"',
    "//a//%2f%zz?",
    "/a..b/...?/../",
  ];
  for (
    const [target, expected] of [
      ...kept.map((target) => [target, target]),
      ["/../a?'", "/a?'"],
      ["/%2E%2e/a/.%2e", "/"],
      ["/..\\a", "/a"],
      ["/..#a", "/"],
      ["/é?é", "/%C3%A9?%C3%A9"],
      ["http://b.test?'", "/?'"],
    ]
  ) {
    await ask(gateway, `GET ${target}`);
    assertEquals(seen.splice(0), [expected]);
  }
  const sized = "Host: a.test\r\nContent-Length: 1";
  await ask(gateway, `POST ${kept[0]}&maxPackets=1`, sized, "a");
  await ask(
    gateway,
    `POST ${kept[0]}`,
    `${sized}\r\nTus-Resumable: 1.0.0\r\nUpload-Length: 1\r\nContent-Type: application/offset+octet-stream`,
    "a",
  );
  assertEquals(seen, [kept[0], kept[0]]);
});

test("what cannot be passed on as it was meant is refused", async () => {
  let count = 0;
  using upstream = rawBackend((head, socket) => {
    count++;
    const coding = /^GET \/coded\/(\S+)/.exec(head)?.[1];
    if (!coding) return reply(socket, 200, "ok");
    return socket.write(
      utf8(
        `HTTP/1.1 200 OK\r\nTransfer-Encoding: ${coding}\r\n\r\n1\r\na\r\n0\r\n\r\n`,
      ),
    );
  });
  await using gateway = await startServe("--upstream", upstream.url);
  const assertStatus = async (status, ...request) =>
    assertMatch(
      await ask(gateway, ...request),
      RegExp(`^HTTP/1.1 ${status}`),
      `${request}`,
    );
  for (
    const host of ["a.test/other", "a?", "a#", "a\\b", "u@a", "a b", "a:x"]
  ) {
    await assertStatus(400, "GET /x", `Host: ${host}`);
  }
  const chunks = "1\r\na\r\n0\r\n\r\n";
  for (const line of ["GET /", "HEAD /", "GET /?maxPackets=1"]) {
    await assertStatus(400, line, "Host: a\r\nContent-Length: 1", "a");
    await assertStatus(
      400,
      line,
      "Host: a\r\nTransfer-Encoding: chunked",
      chunks,
    );
  }
  for (const line of ["POST /", "POST /?maxPackets=1"]) {
    await assertStatus(
      501,
      line,
      "Host: a\r\nTransfer-Encoding: gzip, chunked",
      chunks,
    );
  }
  assertEquals(count, 0);
  for (const host of ["A_b.test.:80", "[::1]:8080", "10.0.0.1"]) {
    await assertStatus(200, "GET /", `Host: ${host}\r\nContent-Length: 0`);
  }
  await assertStatus(502, "GET /coded/gzip,chunked");
  await assertStatus(502, "GET /coded/gzip");
  await assertStatus(200, "GET /coded/Chunked");
});

test("an answer streams on while its request still arrives, over HTTP/1.1 and 2", async () => {
  using upstream = serve((request) => new Response(request.body));
  await using gateway = await startServe("--upstream", upstream.url);
  for (const http2 of [false, true]) {
    using client = Deno.createHttpClient({ http1: !http2, http2 });
    const { readable, writable } = new TextEncoderStream();
    const writer = writable.getWriter();
    writer.write("a");
    const { body } = await fetch(gateway.url, {
      method: "POST",
      body: readable,
      client,
    });
    let echoed = "";
    for await (const letter of body.pipeThrough(new TextDecoderStream())) {
      echoed += letter;
      await (echoed.length < 3 ? writer.write("b") : writer.close());
    }
    assertEquals(echoed, "abb");
  }
});
