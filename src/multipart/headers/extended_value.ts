// RFC 8187's `filename*=`, and RFC 2231's numbered pieces, which mail uses.

/** A parameter's value, put together. */
export interface ExtendedValue {
  /** A byte string. */
  bytes: string;
  charset: string | undefined;
  /** Whether any piece had a name that ends in `*`. */
  isEscaped: boolean;
}

/** Reads `key*`, or else `key*0`, `key*1` and so on. */
export function readExtended(
  parameters: Map<string, string>,
  key: string,
): ExtendedValue | undefined {
  if (parameters.size === 1 && parameters.has(key)) return undefined;
  const whole = parameters.get(`${key}*`);
  const pieces = whole === undefined ? [] : [{ text: whole, escaped: true }];
  while (whole === undefined) {
    const name = `${key}*${pieces.length}`;
    const text = parameters.get(`${name}*`) ?? parameters.get(name);
    if (text === undefined) break;
    pieces.push({ text, escaped: parameters.has(`${name}*`) });
  }
  if (pieces.length === 0) return undefined;
  const [prefix = "", charset] =
    pieces[0].escaped && /^([^']*)'[^']*'/.exec(pieces[0].text) || [];
  const bytes = pieces
    .map(({ text, escaped }) => escaped ? unescapeHex(text, "%") : text)
    .join("").slice(prefix.length);
  return { bytes, charset, isEscaped: pieces.some(({ escaped }) => escaped) };
}

/** Writes `; key*=UTF-8''…`, which can hold any text. */
export function formatExtended(key: string, text: string): string {
  const escaped = encodeURIComponent(text.toWellFormed())
    .replace(/['()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16)}`);
  return `; ${key}*=UTF-8''${escaped}`;
}

/** Turns each `%41` or `=41` of a byte string into its byte. */
export function unescapeHex(text: string, sign: "%" | "="): string {
  return text.replace(
    sign === "%" ? /%([\da-f]{2})/gi : /=([\da-f]{2})/gi,
    (_, hex: string) => String.fromCharCode(parseInt(hex, 16)),
  );
}
