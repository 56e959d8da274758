import { succeed } from "./process.js";

/** Makes a certificate for 127.0.0.1 in `dir`. `ca` is the path of its authority's. */
export async function certificate(dir) {
  const make = (name, ...args) =>
    succeed("openssl", [
      ..."req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(
        " ",
      ),
      ...[
        "-subj",
        `/CN=${name}`,
        "-keyout",
        `${name}.key`,
        "-out",
        `${name}.pem`,
      ],
      ...args,
    ], { cwd: dir.root });
  await make("ca");
  await make(
    "server",
    ...["-CA", "ca.pem", "-CAkey", "ca.key"],
    ...["-addext", "subjectAltName=IP:127.0.0.1"],
    ...["-addext", "basicConstraints=CA:FALSE"],
  );
  return {
    ca: dir.path("ca.pem"),
    cert: await Deno.readTextFile(dir.path("server.pem")),
    key: await Deno.readTextFile(dir.path("server.key")),
  };
}
