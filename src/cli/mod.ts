/**
 * The `piecewise` command: a gateway, a file server, a downloader, a client for
 * split requests, and a multipart reader. Run this module; it exports nothing.
 *
 * ```sh
 * deno run --allow-all jsr:@piecewise/http/cli --help
 * ```
 *
 * @module
 */
import { main } from "./main.ts";

if (import.meta.main) Deno.exit(await main(Deno.args));
