// The system's Chromium under Playwright, able to reach loopback alone.
import { chromium } from "playwright-core";
import { succeed } from "./process.js";

const FLAGS = [
  ...["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"],
  ...["--disable-background-networking", "--disable-component-update"],
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  "--no-proxy-server",
];

/**
 * Opens `url` in a new browser, which closes when the result is disposed.
 * `errors` gathers what the page throws. `options` are those of `newPage`.
 * The browser is `$CHROMIUM`, or `chromium` on the PATH.
 */
export async function openInChromium(url, options) {
  const executablePath = Deno.env.get("CHROMIUM") ??
    (await succeed("sh", ["-c", "command -v chromium"])).stdout.trim();
  const browser = await chromium.launch({ executablePath, args: FLAGS });
  try {
    const page = await browser.newPage(options);
    const errors = [];
    page.on("pageerror", (error) => errors.push(error));
    page.setDefaultTimeout(60_000);
    await page.goto(url);
    return { page, errors, [Symbol.asyncDispose]: () => browser.close() };
  } catch (error) {
    await browser.close();
    throw error;
  }
}
