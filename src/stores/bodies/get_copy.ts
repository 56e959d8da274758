// Takes bytes from a user's bodies into a store.
import type { RedisBodies } from "./contract.ts";

/**
 * Gets an object's bytes in a buffer of their own. A handler's stream detaches
 * the buffers that it is given, and `bodies` may still use the one that it gave,
 * as a cache or Node's pool of Buffers does.
 */
export async function getCopy(
  bodies: RedisBodies,
  name: string,
  range: { start: number; end: number },
): Promise<Uint8Array | undefined> {
  const bytes = await bodies.get(name, range);
  return bytes ? new Uint8Array(bytes) : undefined;
}
