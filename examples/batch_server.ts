// A batch endpoint: POST /batch answers many embedded requests at once.
//   deno run --allow-net examples/batch_server.ts [PORT]
import { Message, MultipartError, RequestMessage } from "../mod.ts";

async function api(request: Request): Promise<Response> {
  const { pathname } = new URL(request.url);
  if (pathname === "/hello") return new Response("Hello");
  if (pathname === "/shout") {
    return new Response((await request.text()).toUpperCase());
  }
  return new Response("No such page", { status: 404 });
}

async function answer(call: Message): Promise<Message> {
  const [request] = call.parts();
  const response = request instanceof RequestMessage
    ? await api(request.toRequest())
    : new Response("The part is no request", { status: 400 });
  return new Message({
    headers: {
      "content-type": "application/http",
      "content-id": call.headers.get("content-id") ?? "",
    },
    parts: [await Message.from(response)],
  });
}

async function batch(request: Request): Promise<Response> {
  try {
    const calls = await Message.from(request, { maxParts: 200 });
    const parts = await Promise.all(calls.parts().map(answer));
    return new Message({ parts }).toResponse();
  } catch (error) {
    // A TypeError is an embedded request that `Request` refuses.
    if (error instanceof MultipartError || error instanceof TypeError) {
      return new Response(error.message, { status: 400 });
    }
    throw error;
  }
}

Deno.serve(
  { hostname: "127.0.0.1", port: Number(Deno.args[0] ?? 8080) },
  (request) =>
    new URL(request.url).pathname === "/batch" ? batch(request) : api(request),
);
