// The application's handler. It behaves as its job's script says, and writes
// down all that it sees and gives.
import { join, utf8 } from "../../support/bytes.js";
import { tagOf } from "../bodies.js";
import { currentProcess, forever } from "../process.js";

/** Makes the handler. Its extra argument is the call that started the run. */
export function makeHandler(world, { saveBody }, disk) {
  async function read(how, request, run) {
    if (how === "save") {
      const path = `${disk.root}/saved/${crypto.randomUUID()}`;
      await saveBody(request, path);
      run.readings.push({ chunks: [disk.read(path)], isWhole: true });
    } else if (how.startsWith("clone")) {
      await readBody(request.clone(), run);
      if (how === "clone and original") await readBody(request, run);
    } else if (how === "half") {
      await readBody(request, run, request.headers.get("content-length") / 2);
    } else if (how === "all") await readBody(request, run);
  }

  async function follow(script, request, run) {
    const signal = script.heedsAbort ? request.signal : undefined;
    const wait = async () => {
      if (script.waitMs > 0) await world.sleep(script.waitMs, signal);
      signal?.throwIfAborted();
    };
    if (script.waitsFirst) await wait();
    await read(script.reading, request, run);
    if (!script.waitsFirst) await wait();
    if (script.failure === "throws") throw new Error("The handler's own fault");
    run.answer = join([utf8(tagOf(run)), script.answer]);
    return new Response(answerBody(script, request, run), {
      status: run.status = script.status,
      headers: { "x-run": run.id },
    });
  }

  return async (request, call) => {
    if (currentProcess().isDead) await forever();
    const run = startRun(world, request, call);
    try {
      return await follow(run.script, request, run);
    } catch (error) {
      run.error = error;
      throw error;
    } finally {
      if (!run.process.isDead) run.settledAt = world.moment();
      world.note(() => `run ${run.id} ends: ${run.status ?? run.error}`);
    }
  };
}

function startRun(world, seen, call) {
  const request = world.requests[seen.headers.get("x-request") ?? "none"] ??
    call.request;
  const { job } = request;
  const turn = world.runs.filter((run) => run.request.job === job).length;
  const run = {
    id: world.runs.length,
    /** The record of the request that the head names. */
    request,
    /** The `Request` that the handler got. */
    seen,
    call,
    process: currentProcess(),
    script: job.handler[turn] ?? job.handler.at(-1),
    readings: [],
    startedAt: world.moment(),
  };
  seen.signal.addEventListener("abort", () => {
    run.abortedAt = world.moment();
    world.note(() => `run ${run.id} is aborted`);
  });
  world.runs.push(run);
  world.note(() =>
    `run ${run.id} starts for request ${request.id}, in call ${call.id}, ` +
    `and reads ${run.script.reading}`
  );
  return run;
}

async function readBody({ body }, run, mostBytes = Infinity) {
  const reading = { chunks: [], isWhole: !body };
  run.readings.push(reading);
  const reader = body?.getReader();
  for (let bytes = 0; !reading.isWhole && bytes < mostBytes;) {
    const { value, done } = await reader.read();
    if (value) reading.chunks.push(value);
    bytes += value?.length ?? 0;
    reading.isWhole = done;
  }
}

function answerBody({ reading, failure }, request, run) {
  if (reading !== "after answering" && !failure) return run.answer.slice();
  const half = run.answer.length >> 1;
  return new ReadableStream({
    start: (controller) => controller.enqueue(run.answer.slice(0, half)),
    async pull(controller) {
      if (reading === "after answering") await readBody(request, run);
      if (failure) throw run.error = new Error("The answer's own fault");
      controller.enqueue(run.answer.slice(half));
      controller.close();
    },
  }, { highWaterMark: 0 });
}
