// Prints what the library makes of each form of date, in this process's zone.
import { serveRanges, splitFetch } from "../../mod.ts";
import { serve } from "../support/net.js";
import { splitServer } from "../support/split.js";

const HOUR = 3_600_000;

function spell(time) {
  const fixed = new Date(time).toUTCString();
  const [name, day, month, year, clock] = fixed.split(/,? /);
  const weekday = new Date(time)
    .toLocaleDateString("en", { weekday: "long", timeZone: "UTC" });
  return [
    fixed,
    `${weekday}, ${day}-${month}-${year.slice(2)} ${clock} GMT`,
    `${name} ${month} ${day.replace(/^0/, " ")} ${clock} ${year}`,
  ];
}

async function afterRefusal(retryAfter) {
  using backend = splitServer();
  let calls = 0;
  using server = serve((request) =>
    calls++ === 0
      ? new Response("", {
        status: 429,
        headers: { "retry-after": retryAfter },
      })
      : fetch(backend.url + new URL(request.url).search)
  );
  return await splitFetch(server.url).then((response) => response.text())
    .then(() => "retried", () => "gave up");
}

const [past, future] = [spell(Date.now() - HOUR), spell(Date.now() + HOUR)];
const outcomes = await Promise.all([0, 1, 2].map(async (form) => ({
  past: await afterRefusal(past[form]),
  future: await afterRefusal(future[form]),
  unchanged: (await serveRanges(
    new Request("http://127.0.0.1", {
      headers: { "if-modified-since": past[0] },
    }),
    new Blob(["a"]),
    { headers: { "last-modified": past[form] } },
  )).status,
})));
const offset = new Date().getTimezoneOffset();
console.log(JSON.stringify({ offset, outcomes }));
