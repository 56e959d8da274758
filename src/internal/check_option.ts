// Option checks, so that every entry point words its complaints alike.

/** Shows a value in an error message, with strings quoted. */
export function show(value: unknown): string {
  return typeof value === "string" ? JSON.stringify(value) : String(value);
}

/** Returns `value` if it is a whole number of at least `min`, or throws. */
export function checkInteger(name: string, value: unknown, min = 1): number {
  if (typeof value !== "number") {
    throw new TypeError(`Option ${name} must be a number: got ${show(value)}`);
  }
  if (!Number.isSafeInteger(value) || value < min) {
    const bound = min === -Infinity ? "" : ` of at least ${min}`;
    throw new RangeError(
      `Option ${name} must be a whole number${bound}: got ${value}`,
    );
  }
  return value;
}

/** Like {@linkcode checkInteger}, but `Infinity` lifts the limit. */
export function checkLimit(name: string, value: unknown, min = 1): number {
  return value === Infinity
    ? Number.MAX_SAFE_INTEGER
    : checkInteger(name, value, min);
}

/** Returns `value` if it is a function or absent, or throws. */
export function checkCallback<T>(name: string, value: T): T {
  if (value !== undefined && typeof value !== "function") {
    throw new TypeError(
      `Option ${name} must be a function: got ${show(value)}`,
    );
  }
  return value;
}

/** Returns `value` if it is one of `choices`, or throws. */
export function checkChoice<T>(name: string, value: T, choices: T[]): T {
  if (!choices.includes(value)) {
    const allowed = choices.map(show).join(" or ");
    throw new TypeError(
      `Option ${name} must be ${allowed}: got ${show(value)}`,
    );
  }
  return value;
}
