// The relay in a process of its own. A second port tells the bytes it has carried.
import { serve } from "../tests/support/net.js";
import { relay } from "../tests/support/relay.js";

const [port, roundTripMs, bytesPerSecond] = Deno.args.map(Number);
const link = relay(port, { roundTripMs, bytesPerSecond });
console.log(link.url, serve(() => Response.json(link.received)).port, "counts");
