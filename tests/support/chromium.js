// The system's Chromium, able to reach loopback alone. Names in `.test` lead there.
import { start, succeed } from "./process.js";

const FLAGS = [
  ...["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"],
  ...["--disable-background-networking", "--disable-component-update"],
  "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  "--no-proxy-server",
];

/** The browser is `$CHROMIUM`, or `chromium` on the PATH. */
async function findChromium() {
  return Deno.env.get("CHROMIUM") ??
    (await succeed("sh", ["-c", "command -v chromium"])).stdout.trim();
}

/** Opens `url` with no debugger attached, since one slows uploads. */
export async function startChromium(url, profileDir) {
  const own = ["--headless", "--no-sandbox", `--user-data-dir=${profileDir}`];
  return start(await findChromium(), [...FLAGS, ...own, url]);
}

/**
 * Opens `url` in a new browser, which closes when the result is disposed.
 * `errors` gathers what the page throws. `options` are those of `newPage`. With
 * a `profileDir` the browser keeps to that profile's preferences.
 */
export async function openInChromium(url, { profileDir, ...options } = {}) {
  const { chromium } = await import("playwright-core");
  const launch = { executablePath: await findChromium(), args: FLAGS };
  const browser = profileDir
    ? await chromium.launchPersistentContext(profileDir, launch)
    : await chromium.launch(launch);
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
