/** An R2 binding in memory. An error that `intercept` throws replaces the result. */
export function fakeR2() {
  const methods = {
    put(key, bytes, options) {
      const isCreate = options?.onlyIf.etagDoesNotMatch === "*";
      if (isCreate && binding.objects.has(key)) return null;
      binding.objects.set(key, { bytes: bytes.slice(), uploaded: new Date() });
      return { key };
    },
    get(key, options) {
      const { bytes } = binding.objects.get(key) ?? {};
      if (!bytes) return null;
      const { offset = 0, length = Infinity } = options?.range ?? {};
      if (options && (offset >= bytes.length || length === 0)) {
        throw new Error("get: The range cannot be satisfied (10039)");
      }
      return new Response(bytes.slice(offset, offset + length));
    },
    delete: (key) => void binding.objects.delete(key),
    list({ prefix, cursor = "" }) {
      const keys = [...binding.objects.keys()].sort()
        .filter((key) => key.startsWith(prefix) && key > cursor);
      const objects = keys.slice(0, 3).map((key) => {
        const { bytes, uploaded } = binding.objects.get(key);
        return { key, size: bytes.length, uploaded };
      });
      return { objects, truncated: keys.length > 3, cursor: keys[2] };
    },
  };
  const binding = { objects: new Map(), calls: 0 };
  for (const [name, method] of Object.entries(methods)) {
    binding[name] = async (...args) => {
      binding.calls++;
      await binding.intercept?.(name);
      return method(...args);
    };
  }
  return binding;
}
