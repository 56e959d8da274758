// How a command's failures are worded.
import { describeError } from "../internal/errors.ts";

/** The command has failed, and has said why. */
export class AlreadyReported extends Error {}

/** The library's messages name options, where the command has flags. */
const FLAG_WORDS: [string | RegExp, string][] = [
  ["set overwrite", "pass --overwrite"],
  ["Set decode to false", "Pass --no-decode"],
  ["pass keyed: true", "pass --keyed"],
  ["lower packetSize", "lower --packet-size"],
  ["Option checksum", "--checksum"],
  [", or use fetch", ", or put piecewise serve in front"],
  [/\bUnknownIssuer\b/, "$& (--cacert FILE trusts another authority)"],
];

/** The message of `error`, with flags in place of options. */
export function inFlagWords(error: unknown): string {
  return FLAG_WORDS.reduce(
    (message, words) => message.replace(...words),
    describeError(error),
  );
}
