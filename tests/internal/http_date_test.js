import { assertEquals } from "@std/assert";
import { parseHttpDate } from "../../src/internal/http.ts";
import { testWith } from "../support/harness.js";
import { inProject, succeed } from "../support/process.js";

Deno.test("an HTTP date is read in each of its forms, and nothing else is", () => {
  const time = Date.UTC(2024, 10, 6, 8, 49, 37);
  for (
    const [value, expected] of [
      ["Wed, 06 Nov 2024 08:49:37 GMT", time],
      ["wed, 6 nov 2024 08:49:37 gmt", time],
      ["Wednesday, 06-Nov-24 08:49:37 GMT", time],
      ["Wed, 06-Nov-2024 08:49:37 GMT", time],
      ["Wed Nov  6 08:49:37 2024", time],
      ["Thursday, 01-Jan-60 00:00:00 GMT", Date.UTC(2060, 0)],
      ["Wed, 06 Nox 2024 08:49:37 GMT", NaN],
      ["Wed, 36 Nov 2024 08:49:37 GMT", NaN],
      ["Wed, 06 Nov 2024 28:49:37 GMT", NaN],
      ["Wed, 06 Nov 2024 08:49:37", NaN],
      ["1", NaN],
      [null, NaN],
    ]
  ) assertEquals(parseHttpDate(value), expected, value);
});

testWith("run", "read", "net")(
  "dates mean the same in any time zone",
  async () => {
    for (const TZ of ["Asia/Tokyo", "America/Los_Angeles"]) {
      const { stdout } = await succeed(Deno.execPath(), [
        ...["run", "--allow-net=127.0.0.1"],
        inProject("tests/internal/read_dates.js"),
      ], { env: { TZ } });
      const { offset, outcomes } = JSON.parse(stdout);
      assertEquals(offset !== 0, true, `${TZ} was not applied`);
      const expected = { past: "retried", future: "gave up", unchanged: 304 };
      assertEquals(outcomes, [expected, expected, expected], TZ);
    }
  },
);
