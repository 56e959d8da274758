import { BucketStore, R2Bodies } from "@piecewise/http/bucket";
import { env } from "cloudflare:workers";
import { uploads } from "./uploads.js";

const store = new BucketStore({ bodies: new R2Bodies(env.BUCKET) });

// One call reads every packet, and the free plan allows it 1,000 calls to R2.
const limits = { maxPackets: 900, maxRequestBytes: 3_600_000_000 };

export default { fetch: uploads({ store, ...limits }) };
