// No handler sees a head, or credentials, that its own `beforeUpload` would
// refuse. And nothing is stored for a caller whom it refuses.
import { reasonToRefuse, tokenIn } from "../server/access.js";
import { callsOf, isHonest } from "./history.js";

export function* checked(world) {
  const { hooks } = world.plan;
  for (const { id, seen, call, request } of world.runs) {
    const reason = reasonToRefuse(hooks[call.wrapper], seen.headers);
    // The manual leaves it to the handler to check a length that was not told.
    if (!reason || (reason === "length" && !tellsLength(request))) continue;
    yield [`the handler saw a ${reason} that its hook refuses`, `run ${id}`];
  }
  // The other stores bound their markers, but nothing bounds a bucket.
  for (const call of world.writers) {
    const isStranger = callsOf(world, call.request.job).every((other) =>
      hooks[other.wrapper] && tokenIn(other.headers).state === "refused"
    );
    if (isStranger) {
      yield [
        "a refused caller left an object in the bucket",
        `call ${call.id}`,
      ];
    }
  }
}

function tellsLength(request) {
  if (!isHonest(request)) return false;
  const { client, options } = request.job;
  return client === "split"
    ? options.source !== "stream"
    : client === "tus" && options.extra !== "uploadLengthDeferred";
}
