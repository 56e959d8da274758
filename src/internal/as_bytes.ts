const encoder = new TextEncoder();

/**
 * The bytes of a body that is in memory: text as UTF-8, buffers without a copy,
 * and no body as no bytes. Gives nothing for any other value.
 */
export function asBytes(body: unknown): Uint8Array | undefined {
  if (body === null || body === undefined) return new Uint8Array();
  if (typeof body === "string") return encoder.encode(body);
  if (body instanceof ArrayBuffer) return new Uint8Array(body);
  if (ArrayBuffer.isView(body)) {
    return new Uint8Array(body.buffer, body.byteOffset, body.byteLength);
  }
}
