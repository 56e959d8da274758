// Headers that belong to a message, which must know of each change.
import { appendLine, forgetLines, keepLines } from "./header_lines.ts";

/** Decides on a change of header `name`, which `apply` makes in any `Headers`. */
type Guard = (name: string, apply: (headers: Headers) => void) => void;

const { append, set, delete: remove } = Headers.prototype;

/** `Headers` whose changes all go through a guard. */
export class GuardedHeaders extends Headers {
  #guard: Guard;

  /** The guard does not see `init`. */
  constructor(init: HeadersInit | undefined, guard: Guard) {
    super(init);
    keepLines(this, init);
    this.#guard = guard;
  }

  /** Asks the guard to add a value. */
  override append(name: string, value: string): void {
    appendLine(
      this,
      [name, value],
      () => this.#guard(name, (headers) => append.call(headers, name, value)),
    );
  }

  /** Asks the guard to replace a header. */
  override set(name: string, value: string): void {
    this.#guard(name, (headers) => set.call(headers, name, value));
    forgetLines(this, name);
  }

  /** Asks the guard to remove a header. */
  override delete(name: string): void {
    this.#guard(name, (headers) => remove.call(headers, name));
    forgetLines(this, name);
  }
}

/** Sets a header past any guard, or removes it if `value` is null. */
export function putHeader(
  headers: Headers,
  name: string,
  value: string | null,
): void {
  if (value === null) remove.call(headers, name);
  else set.call(headers, name, value);
  forgetLines(headers, name);
}
