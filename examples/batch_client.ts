// Sends three requests to batch_server.ts as one.
//   deno run --allow-net examples/batch_client.ts http://127.0.0.1:8080/batch
import { Message, RequestMessage, ResponseMessage } from "../mod.ts";

const batch = new RequestMessage({ method: "POST", url: Deno.args[0] });
const requests = [
  new RequestMessage({ url: "/hello" }),
  new RequestMessage({ method: "POST", url: "/shout", body: "quiet" }),
  new RequestMessage({ url: "/missing" }),
];
for (const [index, request] of requests.entries()) {
  const headers = {
    "content-type": "application/http",
    "content-id": String(index + 1),
  };
  batch.addPart(new Message({ headers, parts: [request] }));
}

const answers = await Message.from(await fetch(batch.toRequest()));
for (const part of answers.walk()) {
  if (!(part instanceof ResponseMessage) || !part.parent) continue;
  console.log(part.parent.headers.get("content-id"), part.status, part.text());
}
