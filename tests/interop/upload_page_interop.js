import { assert, assertEquals, assertMatch } from "@std/assert";
import { createHash } from "node:crypto";
import { randomBytes } from "../support/bytes.js";
import { openInChromium } from "../support/chromium.js";
import { eventually } from "../support/harness.js";
import { freePort } from "../support/net.js";
import { inProject, startServer, tempDir } from "../support/process.js";

const NAME = "<img src=x onerror=alert(1)> 日.bin";
const PACKETS = 40;

/** Starts what `deno task demo` does, so that a signal reaches the server itself. */
function startDemo(...args) {
  const { tasks } = JSON.parse(Deno.readTextFileSync(inProject("deno.json")));
  const words = [...tasks.demo.split(" ").slice(1), ...args.map(String)];
  return startServer(words, { cwd: inProject("") });
}

const inState = (page, state) =>
  page.locator(`li[data-state="${state}"]`).waitFor();

Deno.test("the demo's upload goes on after a pause, a reload and a restart", async () => {
  using dir = tempDir();
  const bytes = randomBytes(PACKETS * 1_000_000);
  await Deno.writeFile(dir.path(NAME), bytes);
  const args = [freePort(), dir.path("store")];
  await using first = await startDemo(...args);
  await using browser = await openInChromium(first.url);
  const { page } = browser;
  const share = () => page.locator("progress").evaluate((bar) => bar.value);

  await page.selectOption("#speed", "2 MB/s");
  await page.setInputFiles("#picker", dir.path(NAME));
  await page.getByText(/MB\/s · .* left/).waitFor();
  await page.getByRole("button", { name: "Pause" }).click();
  await inState(page, "paused");
  const paused = await share();
  await page.getByRole("button", { name: "Resume" }).click();
  await eventually(async () => await share() > paused, 60_000);
  await page.getByRole("button", { name: "Pause" }).click();
  await inState(page, "paused");
  const held = Math.round(await share() * PACKETS);

  await first.kill("SIGKILL");
  await using _second = await startDemo(...args);
  await page.reload();
  await inState(page, "waiting");
  assertEquals(await page.textContent(".name"), NAME);
  assertEquals(await page.locator("img").count(), 0);

  let sent = 0;
  page.on("request", (request) => sent += request.method() === "POST");
  await page.selectOption("#speed", "None");
  await page.setInputFiles("#picker", dir.path(NAME));
  await inState(page, "done");
  const sha256 = createHash("sha256").update(bytes).digest("hex");
  assertMatch(await page.textContent(".digest"), new RegExp(sha256));
  assert(held > 1 && sent <= PACKETS - held + 1, `${held} held, ${sent} sent`);
  assertEquals(await page.evaluate(() => localStorage.length), 0);
  assertEquals(browser.errors, []);
});

Deno.test("the demo takes a file that is dropped on it", async () => {
  using dir = tempDir();
  await using server = await startDemo(0, dir.root);
  await using browser = await openInChromium(server.url);
  const { page } = browser;
  const dataTransfer = await page.evaluateHandle(() => {
    const transfer = new DataTransfer();
    transfer.items.add(new File(["abc"], "a.txt"));
    return transfer;
  });
  await page.dispatchEvent("#drop", "drop", { dataTransfer });
  await inState(page, "done");
  assertMatch(await page.textContent(".digest"), /ba7816bf8f01cfea/);
});
