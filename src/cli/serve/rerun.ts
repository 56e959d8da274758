// Says after which answers a request stays stored for another run.
import { show } from "../../internal/check_option.ts";
import { UsageError } from "../arguments.ts";

/** For each failure that the gateway itself reports, whether the backend may have had the request. */
const failures = new WeakMap<Response, boolean>();

/** Makes the answer for a request that got none from the backend. */
export function gatewayFailure(
  status: number,
  problem: string,
  { mayHaveArrived }: { mayHaveArrived: boolean },
): Response {
  const response = new Response(`${problem}\n`, { status });
  failures.set(response, mayHaveArrived);
  return response;
}

/** Gives the option `rerunOn`. The statuses in `lists` count only if the backend gave them. */
export function rerunOnFor(lists: string[]): (answer: Response) => boolean {
  const statuses = lists.flatMap((list) => list.split(",")).map(readStatus);
  return (answer) =>
    failures.has(answer)
      ? !failures.get(answer)
      : statuses.includes(answer.status);
}

function readStatus(text: string): number {
  if (/^[45]\d\d$/.test(text.trim())) return Number(text);
  throw new UsageError(
    `--rerun-on must list statuses from 400 to 599, such as 503,429: got ${
      show(text)
    }`,
  );
}
