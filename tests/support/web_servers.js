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

export function apache(dir) {
  const config = (port) => `
    LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
    LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
    ${Deno.uid() === 0 ? "User nobody\nGroup nogroup" : ""}
    ServerName localhost
    Listen 127.0.0.1:${port}
    PidFile ${dir.path("apache.pid")}
    ErrorLog ${dir.path("apache.log")}
    DocumentRoot ${dir.root}`;
  return launch(dir, "apache", config, "/usr/sbin/apache2", ["-X", "-f"]);
}

export function lighttpd(dir) {
  const config = (port) => `
    server.bind = "127.0.0.1"
    server.port = ${port}
    server.document-root = "${dir.root}"`;
  return launch(dir, "lighttpd", config, "/usr/sbin/lighttpd", ["-D", "-f"]);
}

export function caddy(dir) {
  const config = (port) =>
    `{\nadmin off\nauto_https off\n}\n:${port} {\nbind 127.0.0.1\nroot * ${dir.root}\nfile_server\n}\n`;
  const args = ["run", "--adapter", "caddyfile", "--config"];
  const env = { XDG_CONFIG_HOME: dir.root, XDG_DATA_HOME: dir.root };
  return launch(dir, "caddy", config, "caddy", args, env);
}
