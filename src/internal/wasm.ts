// Loads the WebAssembly modules that tools/build_wasm.js embeds.
import { fromBase64 } from "./bytes.ts";

/** A running module. Its memory never grows, so the view stays valid. */
interface Wasm<Exports> {
  exports: Exports;
  memory: Uint8Array<ArrayBuffer>;
}

/**
 * Gives a function that starts the module on its first call. It gives null
 * where WebAssembly or SIMD is missing or forbidden.
 */
export function lazyWasm<Exports>(
  base64: string,
  prepare?: (memory: Uint8Array) => void,
): () => Wasm<Exports> | null {
  let wasm: Wasm<Exports> | null | undefined;
  return () => {
    if (wasm !== undefined) return wasm;
    try {
      const module = new WebAssembly.Module(fromBase64(base64));
      const { exports } = new WebAssembly.Instance(module);
      const { buffer } = exports.memory as WebAssembly.Memory;
      const memory = new Uint8Array(buffer as ArrayBuffer);
      prepare?.(memory);
      return wasm = { exports: exports as Exports, memory };
    } catch {
      return wasm = null;
    }
  };
}
