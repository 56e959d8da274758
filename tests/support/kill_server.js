// The server of tests/interop/kill_interop.js: `folder`. Each request's header
// `plan` says what happens to it, and the file `<name>.log` records what did.
import {
  FileStore,
  saveBody,
  withResumableUploads,
  withSplitRequests,
} from "../../mod.ts";

const [folder] = Deno.args;
const planOf = (headers) => JSON.parse(new Headers(headers).get("plan"));
const sleep = (ms) => ms && new Promise((done) => setTimeout(done, ms));
const log = (name, event) =>
  Deno.writeTextFileSync(`${folder}/${name}.log`, `${event}\n`, {
    append: true,
  });

class WatchedStore extends FileStore {
  admit(caller, intake, packet) {
    const name = caller.path.split("/").at(-1);
    if (name.endsWith("refused")) log(name, "stored");
    return super.admit(caller, intake, packet);
  }
}

function beforeUpload({ headers }) {
  const { refusal } = planOf(headers);
  if (refusal === "throw") throw new URIError("planned");
  if (refusal) return new Response("refused", { status: 403 });
}

async function handler(request) {
  const { name, runs } = planOf(request.headers);
  const history = Deno.readTextFileSync(`${folder}/${name}.log`);
  log(name, "start");
  const { status, use, waitMs } = runs[history.split("start").length - 1];
  await sleep(waitMs);
  if (use === "save") await saveBody(request, `${folder}/${name}.target`);
  if (use === "read") await request.bytes();
  if (use === "sip") await request.body.getReader().read();
  await sleep(waitMs);
  log(name, status);
  return new Response(`answer ${status}`, { status });
}

const shared = {
  store: new WatchedStore({ dir: `${folder}/store` }),
  beforeUpload,
  onError: (error) => error instanceof URIError || console.error(error),
};
const routes = {
  split: withSplitRequests(handler, shared),
  tus: withResumableUploads(handler, shared),
  "split-rerun": withSplitRequests(handler, { ...shared, rerunOn: [503] }),
  "tus-rerun": withResumableUploads(handler, { ...shared, rerunOn: [503] }),
};

Deno.serve(
  { hostname: "127.0.0.1", port: 0 },
  (request) => routes[new URL(request.url).pathname.split("/")[1]](request),
);
