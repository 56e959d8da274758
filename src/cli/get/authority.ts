// `--cacert`: more certificates to trust.
import { describeError } from "../../internal/errors.ts";
import { UsageError } from "../arguments.ts";

const PEM = /-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----/g;

/** A client that also trusts the certificates in a PEM or DER file. */
export async function clientTrusting(path: string): Promise<Deno.HttpClient> {
  const bytes = await Deno.readFile(path).catch((error) => {
    throw new UsageError(`Cannot read --cacert: ${describeError(error)}`);
  });
  // Over HTTP/2, parallel requests would share one connection.
  return Deno.createHttpClient({ caCerts: readPems(bytes), http2: false });
}

function readPems(bytes: Uint8Array): string[] {
  const { X509Certificate } = process.getBuiltinModule("node:crypto");
  // PEM is ASCII, so UTF-16 only adds zeros.
  const text = new TextDecoder().decode(bytes.filter((byte) => byte !== 0));
  try {
    const blocks = [...text.matchAll(PEM)]
      .map(([, base64]) => Uint8Array.fromBase64(base64.replace(/\s/g, "")));
    return (blocks.length > 0 ? blocks : [bytes])
      .map((der) => new X509Certificate(der).toString());
  } catch {
    throw new UsageError("--cacert must be a file of PEM or DER certificates");
  }
}
