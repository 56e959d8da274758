// Races the parsers on one workload. Arguments: its index, and "core" or "stream".
import { assertEquals } from "@std/assert";
import { createHash } from "node:crypto";
import {
  cut,
  join,
  randomBytes,
  seeded,
  utf8,
} from "../tests/support/bytes.js";
import { median, MIB, race, report } from "./measure.js";
import { CORES, STREAMS } from "./multipart_peers.js";

const BOUNDARY = "----WebKitFormBoundary7MA4YWxkTrZu0gW";
const SIZE = 64 * MIB;
const ROUNDS = 15;
/** A shorter sample may consist of collecting the previous parser's garbage. */
const SAMPLE_MS = 50;

function workload(bodies, boundary = BOUNDARY) {
  const pieces = bodies.flatMap((body, index) => [
    utf8(
      `--${boundary}\r\nContent-Disposition: form-data; name="f${index}"; ` +
        `filename="f${index}"\r\nContent-Type: application/octet-stream\r\n\r\n`,
    ),
    body,
    utf8("\r\n"),
  ]);
  const whole = join([...pieces, utf8(`--${boundary}--\r\n`)]);
  return {
    bodies,
    boundary,
    contentType: `multipart/form-data; boundary=${boundary}`,
    chunks: cut(whole, 65_536),
    size: whole.length,
    small: bodies.length > 1,
  };
}

/** 64 MiB made of a mebibyte of generated lines. */
function lines(line) {
  const next = seeded(1);
  let text = "";
  while (text.length < MIB) text += line(next);
  return join(Array(64).fill(utf8(text).subarray(0, MIB)));
}

const csvRow = (next) =>
  `${next() % 1e6},User${next().toString(36)},${
    next().toString(36)
  }@example.com,` +
  `2026-0${1 + next() % 9}-1${next() % 9},${(next() % 1e5) / 100}\r\n`;

/** A delimiter with one wrong character, anywhere in its boundary. */
function nearDelimiter(next) {
  const wrong = next() % BOUNDARY.length;
  return `\r\n--${BOUNDARY.slice(0, wrong)}#${BOUNDARY.slice(wrong + 1)}`;
}

const WORKLOADS = [
  ["random bytes", 1.3, () => workload([randomBytes(SIZE)])],
  ["CSV with CRLF", 1.3, () => workload([lines(csvRow)])],
  ["4-character boundary", 2, () => workload([randomBytes(SIZE)], "x7Qz")],
  ["near-delimiters", 1.3, () => workload([lines(nearDelimiter)])],
  ["10,000 small parts", 2, () => workload(cut(randomBytes(2_000_000), 200))],
];

async function isCorrect(parse, input) {
  const [actual, expected] = [createHash("sha1"), createHash("sha1")];
  for (const body of input.bodies) expected.update(body);
  let [parts, misnamed] = [0, false];
  await parse(input, {
    part(name = `f${parts}`) {
      if (name !== `f${parts++}`) misnamed = true;
    },
    data: (chunk) => actual.update(chunk),
  });
  return !misnamed && parts === input.bodies.length &&
    actual.digest("hex") === expected.digest("hex");
}

/** One class for all runs, so that the parsers' calls to it stay monomorphic. */
class Tally {
  parts = 0;
  bytes = 0;
  part() {
    this.parts++;
  }
  data(chunk) {
    this.bytes += chunk.length;
  }
}

async function compare(label, parsers, input, atLeast) {
  const expected = input.bodies.reduce((sum, { length }) => sum + length, 0);
  const passTimes = {};
  const contenders = {};
  for (const [name, parse] of Object.entries(parsers)) {
    if (!await isCorrect(parse, input)) {
      if (name === "piecewise") throw new Error(`Wrong output for ${label}`);
      console.log(`${name} is left out of ${label}: its output is wrong`);
      continue;
    }
    passTimes[name] = [];
    contenders[name] = async () => {
      const start = performance.now();
      let passes = 0;
      for (; performance.now() - start < SAMPLE_MS; passes++) {
        const tally = new Tally();
        await parse(input, tally);
        assertEquals(tally.parts, input.bodies.length);
        assertEquals(tally.bytes, expected);
      }
      passTimes[name].push((performance.now() - start) / passes);
    };
  }
  await race(contenders, { rounds: ROUNDS, warmUps: 3, gc: false });
  const times = Object.fromEntries(
    Object.entries(passTimes).map((
      [name, all],
    ) => [name, median(all.slice(-ROUNDS))]),
  );
  const { piecewise, ...peers } = times;
  const detail = Object.entries(times)
    .map(([name, ms]) => `${name} ${(input.size / ms / 1e6).toFixed(2)}`);
  report(label, Math.min(...Object.values(peers)) / piecewise, {
    atLeast,
    detail: `GB/s: ${detail.join(", ")}`,
  });
}

const [name, atLeast, make] = WORKLOADS[Deno.args[0]];
if (Deno.args[1] === "core") {
  await compare(`MultipartParser, ${name}`, CORES, make(), atLeast);
} else await compare(`parseMultipart, ${name}`, STREAMS, make(), 1);
