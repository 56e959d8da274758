// A stand-in for Nexus HTTP Server, with the faults that a client must live with.
import { serve } from "./net.js";

const PACKET_LENGTH = 64_000;
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/**
 * Serves the plain protocol on loopback as Nexus HTTP Server does.
 * `handle(text, parameters)` gives the answer's text, and `runs` counts its calls.
 * With `path`, every other path is an unknown route.
 */
export function nexusServer(handle = (text) => text, { path } = {}) {
  const [requests, answers] = [[], []];

  function run(text, parameters) {
    server.runs++;
    return handle(text, parameters);
  }

  function sendPacket(id, index) {
    if (!(id in answers)) return refuse("Response index invalid");
    if (!answers[id]) throw crash("NullReferenceException");
    const { packets, unread } = answers[id];
    if (!(index in packets)) return refuse("Packet index invalid");
    unread.delete(index);
    if (unread.size === 0) answers[id] = null;
    return Response.json({
      status: "success",
      id,
      currentPacket: index,
      maxPackets: packets.length,
      packet: packets[index],
    });
  }

  async function answer(parameters, text) {
    const number = (name, absent) => {
      if (!parameters.has(name)) return absent;
      const value = parameters.get(name);
      if (!/^[+-]?\d+$/.test(value)) throw crash("FormatException");
      if (Math.abs(value) >= 2 ** 31) throw crash("OverflowException");
      return Number(value);
    };
    if (parameters.get("getresponse")?.toLowerCase() === "true") {
      return sendPacket(number("responseid", 0), number("packet", 0));
    }
    let [id, index, count] = ["requestid", "packet", "maxpackets"]
      .map((name) => number(name, -1));
    if (id === -1) {
      if (index === -1 && count === -1) {
        return new Response(await run(text, parameters));
      }
      if (index === -1) index = 0;
      id = keep(requests, { parameters, packets: Array(count).fill(null) });
    }
    if (!(id in requests)) throw crash("ArgumentOutOfRangeException");
    if (!requests[id]) throw crash("NullReferenceException");
    const { packets, parameters: first } = requests[id];
    if (!(index in packets)) return refuse("Packet index invalid");
    packets[index] = text;
    if (packets.includes(null)) {
      return Response.json({ status: "incomplete", id });
    }
    requests[id] = null;
    const whole = await run(packets.join(""), first);
    return sendPacket(keep(answers, cutAnswer(whole)), 0);
  }

  const server = Object.assign(
    serve(async (request) => {
      // Each packet is decoded by itself, which ruins a character that is cut.
      const text = decoder.decode(await request.bytes());
      const { pathname, search } = new URL(request.url);
      if (path !== undefined && routeOf(pathname) !== routeOf(path)) {
        return new Response("Invalid request", { status: 400 });
      }
      try {
        return await answer(parseQuery(search), text);
      } catch ({ name, message }) {
        const page = `Server error.\n${name}: ${message}\n   at Handler`;
        return new Response(page, { status: 500 });
      }
    }),
    { runs: 0 },
  );
  return server;
}

const routeOf = (path) => path.toLowerCase().replace(/^\/|\/$/g, "");
const crash = (name) => Object.assign(new Error("See the server."), { name });
const refuse = (message) =>
  Response.json({ status: "error", message }, { status: 400 });

/** What follows a second `?` is dropped. */
function parseQuery(search) {
  const pairs = (search.split("?")[1] ?? "").split("&").map((pair) => {
    const [name, value = ""] = pair.split("=");
    return [name.toLowerCase(), decodeURIComponent(value)];
  });
  return new Map(pairs);
}

/** An id is the lowest free place, so ids are soon used again. */
function keep(places, value) {
  const id = places.includes(null) ? places.indexOf(null) : places.length;
  places[id] = value;
  return id;
}

/** Cuts by UTF-16 units, so an emoji on a cut is lost. An empty answer fails. */
function cutAnswer(text) {
  if (text === "") throw crash("ArgumentOutOfRangeException");
  const packets = [];
  for (let at = 0; at < text.length; at += PACKET_LENGTH) {
    packets.push(text.slice(at, at + PACKET_LENGTH).toWellFormed());
  }
  return { packets, unread: new Set(packets.keys()) };
}
