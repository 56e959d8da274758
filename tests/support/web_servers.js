// Debian's web servers, started on loopback with their files in a given folder.
import { freePort } from "./net.js";
import { start } from "./process.js";

async function launch(dir, name, config, program, args, env) {
  const port = freePort();
  // Servers that start as root read files as another user.
  await Deno.chmod(dir.root, 0o755);
  const path = dir.path(`${name}.conf`);
  await Deno.writeTextFile(path, config(port));
  const process = start(program, [...args, path], { env });
  await process.listening(port);
  return Object.assign(process, { url: `http://127.0.0.1:${port}` });
}

/** `locations` goes inside the server block. */
export function nginx(dir, locations = "") {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    .map((kind) => `${kind}_temp_path ${dir.path(kind)};`).join("\n");
  const config = (port) => `
    daemon off; master_process off; pid ${dir.path("nginx.pid")};
    events {}
    http {
      access_log off; sendfile on; ${temporary}
      server { listen 127.0.0.1:${port}; root ${dir.root}; ${locations} }
    }`;
  return launch(dir, "nginx", config, "/usr/sbin/nginx", [
    "-e",
    "stderr",
    "-c",
  ]);
}
