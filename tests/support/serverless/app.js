// What every instance runs, on Deno or in a Worker.
import { withResumableUploads, withSplitRequests } from "../../../mod.ts";
import { BucketStore } from "../../../src/stores/bucket/mod.ts";
import { describeBody } from "./describe_body.js";

/**
 * Gives a server on `bodies`. Its handler knows nothing of packets. It tells the
 * URL `witness` of each run, and fails with that URL's status if that is not 200.
 */
export function app(bodies, witness) {
  async function handler(request) {
    const { pathname } = new URL(request.url);
    const noted = await fetch(witness + pathname);
    await noted.arrayBuffer();
    if (!noted.ok) return new Response("Not now", { status: noted.status });
    if (pathname === "/echo") return new Response(request.body);
    return new Response(await describeBody(request.body));
  }
  const beforeUpload = ({ url }) =>
    url.includes("/forbidden")
      ? new Response("No", { status: 403 })
      : undefined;
  function wrap({ leaseMs, rerunOn }) {
    const store = new BucketStore({ bodies, leaseMs });
    const options = { store, rerunOn, beforeUpload };
    return withSplitRequests(withResumableUploads(handler, options), options);
  }
  const usual = wrap({});
  // Only the test that waits for a lease has a short one, which a busy machine could miss.
  const special = {
    dies: wrap({ leaseMs: 3000 }),
    rerun: wrap({ rerunOn: [503] }),
  };
  return (request, ...rest) => {
    const [word] = new URL(request.url).pathname.match(/\w+/);
    return (special[word] ?? usual)(request, ...rest);
  };
}
