// A seeded mutation fuzzer for the multipart readers. It fails on any error but
// a MultipartError, on a result that depends on the cuts, and on a hang.
import { assertEquals } from "@std/assert";
import { MultipartError, parseMultipart } from "../mod.ts";
import { cut, seeded } from "../tests/support/bytes.js";
import {
  formOutcomeOf,
  latin1,
  outcomeOf,
  responseOf,
} from "../tests/support/multipart.js";

const HANG_MS = 10_000;
const SAMPLES = [
  '--b\r\nContent-Disposition: form-data; name="_charset_"\r\n\r\nlatin1\r\n' +
  '--b\r\nContent-Disposition: form-data; name="city"\r\n\r\nZ\xfcrich\r\n--b--',
  '--b\r\nContent-Disposition: form-data; name="a"\r\nContent-Type: a/b\r\n' +
  "Content-Transfer-Encoding: quoted-printable\r\n\r\nZo=C3=\r\n=AB=00\r\n--b--",
  '--b\r\nContent-Disposition: form-data; name="a"\r\n' +
  "Content-Type: multipart/mixed; boundary=c\r\n\r\n--c\r\n" +
  "Content-Transfer-Encoding: base64\r\n\r\nWm/Dqw==\r\n--c--\r\n--b--",
  "_charset_=latin1&city=Z%FCrich+1&&empty=&bare",
  '--b\r\nContent-Disposition: form-data; name="a\\"b"; filename*=UTF-8\'\'%E2%82%AC\r\n' +
  "Content-Type: text/plain; charset=utf-8\r\n\r\nvalue\r\n--b\r\n\r\n\r\n--b--\r\n",
  "\r\n--b\r\nContent-Range: bytes 0-6/20\r\n\r\n\r\n--b\r\n\r\n--b--\r\n",
  'text\n--b \nContent-Disposition: a;\n filename="=?utf-8?B?4oKs?="\n--b\n\nx\n--b--bye',
  "--b\r\nContent-Type: multipart/mixed; boundary=b-2\r\n\r\n" +
  `--b-2\r\n\r\n${"nested ".repeat(60)}\r\n--b-2--\r\n--b--`,
  " --b\r\n\r\nContent-Range: bytes 0-1/9\r\n\r\nxy\n--b\nA : 1\n\nz\r\n--b--",
  "Content-Length: 3\r\n\r\nabc\r\n\r\n--b\r\nContent-Length: 1\r\n\r\nd--b--",
];
const TOKENS = ["\r\n", "\n", "\r", "--", "\r\n--b", ...'-b \t:;="\\%*9\0\xff'];

function mutate(text, below) {
  const at = below(text.length + 1);
  const piece = text.substr(below(text.length), below(40));
  const inserted = [
    "",
    piece,
    piece.repeat(below(40)),
    TOKENS[below(TOKENS.length)],
    String.fromCharCode(below(256)),
  ][below(5)];
  return text.slice(0, at) + inserted + text.slice(at + below(3) ** 2);
}

async function readAll(parts) {
  for await (const part of parts) {
    void [part.name, part.filename, part.contentRange];
    const nested = part.headers.get("content-type")?.startsWith("multipart/");
    await (nested ? readAll(part.parts()) : part.text());
  }
}

async function tryCase(seed) {
  const next = seeded(seed);
  const below = (limit) => next() % Math.max(limit, 1);
  let body = SAMPLES[below(SAMPLES.length)];
  for (let left = below(6); left >= 0; left--) body = mutate(body, below);
  const options = {
    strict: below(4) === 0,
    subtype: ["mixed", "byteranges", "x-mixed-replace"][below(3)],
    live: below(3) === 0,
    lenient: below(3) === 0,
  };
  const bytes = latin1(body);
  const chunks = cut(bytes, 1 + below(8), 1 + below(400));
  const outcome = outcomeOf([bytes], options);
  assertEquals(outcomeOf(chunks, options), outcome);
  if (options.lenient) {
    // Listening for defects changes nothing for a body that has none.
    const plain = outcomeOf([bytes], { ...options, lenient: false });
    // The exception is a line whose colon is too far off to be a header's.
    if (!plain.error && !/\n[^\n:]{256}/.test(body)) {
      assertEquals(outcome, { ...plain, defects: [] });
    }
    options.onDefect = () => {};
  }
  const type = `multipart/${options.subtype}; boundary=b`;
  const formType = body.includes("--b")
    ? "multipart/form-data; boundary=b"
    : "application/x-www-form-urlencoded";
  const form = { ...options, maxFieldSize: below(40), maxFields: below(6) };
  assertEquals(
    await formOutcomeOf(responseOf(body, formType, 1 + below(60)), form),
    await formOutcomeOf(responseOf(body, formType, 1e6), form),
  );
  try {
    await readAll(
      parseMultipart(responseOf(body, type, 1 + below(500)), options),
    );
    return "read";
  } catch (error) {
    if (error instanceof MultipartError) return error.code;
    throw error;
  }
}

// The cases run in a worker, so that this thread can notice an endless loop.
if (self.name === "fuzzer") {
  self.onmessage = async ({ data: { first, runs } }) => {
    const tally = {};
    for (let seed = first; seed < first + runs; seed++) {
      self.postMessage({ seed });
      const result = await tryCase(seed).catch((error) => {
        console.error(`Repeat this with --seed ${seed} --runs 1`);
        throw error;
      });
      tally[result] = (tally[result] ?? 0) + 1;
    }
    self.postMessage({ tally });
  };
}

/** Tries the cases of `runs` seeds from `first`, and gives the count of each result. */
export function fuzzMultipart(first, runs) {
  const worker = new Worker(import.meta.url, {
    type: "module",
    name: "fuzzer",
  });
  let watchdog;
  worker.postMessage({ first, runs });
  return new Promise((resolve) => {
    worker.onmessage = ({ data }) => {
      clearTimeout(watchdog);
      if (data.tally) {
        worker.terminate();
        return resolve(data.tally);
      }
      watchdog = setTimeout(() => {
        console.error(`Hang: repeat it with --seed ${data.seed} --runs 1`);
        Deno.exit(1);
      }, HANG_MS);
    };
  });
}
