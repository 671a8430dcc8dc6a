// Asking the daemon, and keeping the token that it takes.

const KEY = "syncd-token";
let token = "";

export class Locked extends Error {}

// Unlike a cookie, this storage is for one port. A browser may forbid it: then a reload needs the link again.
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

/** Take the token out of the address bar, or else from the last visit. */
export function findToken() {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  if (linked !== null) history.replaceState(null, "", location.pathname);
  token = linked ?? withStorage((storage) => storage.getItem(KEY)) ?? token;
}

export function offerToken(linkOrToken) {
  token = linkOrToken.trim().split("token=").pop();
}

export function forgetToken() {
  token = "";
  withStorage((storage) => storage.removeItem(KEY));
}

/** Throws `Locked`, or an error whose message is for the user. */
export async function ask(verb, request = {}, signal = null) {
  const used = token;
  if (!used) throw new Locked("This page needs its token");
  const refused = new Locked("That token is not accepted");
  if (!/^[\w-]+$/.test(used)) throw refused;
  const response = await fetch(`api/${verb}`, {
    method: "POST",
    headers: { Authorization: `Bearer ${used}`, "Content-Type": "application/json" },
    body: JSON.stringify(request),
    signal,
  }).catch(() => {
    throw new Error("The daemon does not answer");
  });
  if (response.status === 401) throw refused;
  if (!response.ok) throw new Error(await response.text());
  if (used === token) withStorage((storage) => storage.setItem(KEY, used));
  return response.json();
}
