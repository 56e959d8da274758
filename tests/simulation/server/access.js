// The application's rules on who may send what. Credentials are written
// `<user>.<state>`, in a bearer token or in a session cookie.

/** The headers by which `user` proves who it is, as `sender` sends them. */
export function credentialsOf(sender, user, state) {
  const token = `${user}.${state}`;
  return sender === "program"
    ? { authorization: `Bearer ${token}` }
    : { cookie: `session=${token}`, "x-csrf-token": token };
}

/** The token in `headers`, with its user and its state. */
export function tokenIn(headers) {
  const [token, user, state] = /(\d+)\.(\w+)/.exec(
    headers.get("authorization") ?? headers.get("cookie") ?? "",
  ) ?? [];
  return { token, user: user && Number(user), state };
}

/** Why `hook`, a plan's `beforeUpload`, refuses these headers, if it does. */
export function reasonToRefuse(hook, headers) {
  if (!hook) return;
  const { token, state } = tokenIn(headers);
  if (state === "refused") return "token";
  if ((headers.get("x-csrf-token") ?? token) !== token) return "CSRF header";
  if (hook.refusedLabel && headers.get("x-label") === hook.refusedLabel) {
    return "label";
  }
  if (Number(headers.get("content-length")) > hook.mostBytes) return "length";
}
