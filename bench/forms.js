// parseFormData against the other ways to get a FormData.
import { parseFormData as remixFormData } from "@remix-run/form-data-parser";
import { assertEquals } from "@std/assert";
import { parseFormData } from "../mod.ts";
import { assertBytes, cut, randomBytes } from "../tests/support/bytes.js";
import { race, report } from "./measure.js";

const listOf = (length, make) => Array.from({ length }, (_, at) => make(at));
const upload = (at) =>
  new File([randomBytes(2e6, at)], `${at}.jpg`, { type: "image/jpeg" });

const WORKLOADS = [
  ["A login of three fields", 1.2, 500, [
    ["user", "ada@example.com"],
    ["password", "correct horse battery"],
    ["remember", "on"],
  ]],
  [
    "500 short fields",
    2,
    10,
    listOf(500, (at) => [`field${at}`, `value ${at}`]),
  ],
  ["Five files of 2 MB", 1.2, 1, listOf(5, (at) => [`file${at}`, upload(at)])],
];

const PARSERS = {
  Piecewise: parseFormData,
  Deno: (request) => request.formData(),
  Remix: remixFormData,
};

async function check(form, entries) {
  assertEquals([...form.keys()], entries.map(([name]) => name));
  for (const [name, value] of entries) {
    if (typeof value === "string") assertEquals(form.get(name), value);
    else assertBytes(await form.get(name).bytes(), await value.bytes());
  }
}

for (const [label, atLeast, repeats, entries] of WORKLOADS) {
  const sent = new FormData();
  for (const entry of entries) sent.append(...entry);
  const encoded = new Response(sent);
  const headers = [...encoded.headers];
  const chunks = cut(await encoded.bytes(), 65_536).map((view) => view.slice());
  const newRequest = () => {
    const body = new ReadableStream({
      start(controller) {
        for (const chunk of chunks) controller.enqueue(chunk);
        controller.close();
      },
    });
    return new Request("http://localhost/", { method: "POST", headers, body });
  };
  const contenders = Object.entries(PARSERS).map(([name, parse]) => {
    // A server is handed its requests, so they are made outside the timing.
    let requests = listOf(repeats, newRequest);
    return [name, async () => {
      let form;
      for (const request of requests) form = await parse(request);
      return () => {
        requests = listOf(repeats, newRequest);
        return check(form, entries);
      };
    }];
  });
  const times = await race(Object.fromEntries(contenders), {
    rounds: 41,
    warmUps: 30,
    gc: false,
  });
  const detail = Object.entries(times)
    .map(([name, ms]) => `${name} ${(ms / repeats * 1000).toFixed(1)} µs`)
    .join(", ");
  const ratio = Math.min(times.Deno, times.Remix) / times.Piecewise;
  report(`${label}: over the faster peer`, ratio, { atLeast, detail });
}
