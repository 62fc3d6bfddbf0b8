// Who is signed in, how, and what they may do.

import { get, post, use } from "./api.js";

// A bearer credential lasts as long as the tab. Single sign-on's is in cookies
// that no script can read, so all that is kept of it is that a refresh is worth trying.
const bearerItem = "trustmesh.bearer";
const signOnItem = "trustmesh.sign-on";
const pageItem = "trustmesh.page"; // to return to from the provider

// session.me is the gateway's answer to capabilities:list, and kind is one of
// key, password, cookie and development.
export const session = { config: null, me: null, kind: null, onEnd() {} };

export const can = (capability) => session.me.system.includes(capability);
export const workspacesWith = (capability) =>
  Object.entries(session.me.workspaces).filter(([, held]) => held.includes(capability)).map(([id]) => id);

function forget() {
  sessionStorage.removeItem(bearerItem);
  localStorage.removeItem(signOnItem);
  use(null);
  session.me = session.kind = null;
}

function refused() {
  const wasIn = session.me !== null;
  forget();
  if (wasIn) session.onEnd("Your sign-in has expired or been revoked. Sign in again to go on.");
}

async function begin(kind, credential) {
  use({ headers: async () => ({}), renew: async () => false, refused, ...credential });
  session.me = await get("capabilities");
  session.kind = kind;
}

export async function signInWithBearer(kind, token) {
  if (!/^[!-~]+$/.test(token)) throw new Error("That is not an API key: it has spaces or unusual characters.");
  await begin(kind, { headers: async () => ({ Authorization: `Bearer ${token}` }) });
  sessionStorage.setItem(bearerItem, JSON.stringify({ kind, token }));
}

// signInWithPassword reports whether the password is a temporary one.
export async function signInWithPassword(username, password) {
  const answer = await post("auth/login", { username, password }, { open: true });
  await signInWithBearer("password", answer.jwt);
  return answer.must_change_password === true;
}

export function beginSignOn() {
  localStorage.setItem(signOnItem, "begun");
  sessionStorage.setItem(pageItem, location.hash);
  location.assign(session.config.frontend_auth_login_url);
}

const csrf = () => get("csrf-token", { open: true });

// A provider ends a sign-in whose refresh token is used twice, so requests share
// one refresh, and tabs take turns.
let refreshing = null;
function refresh() {
  const once = () => post("auth/refresh", {}, { open: true }).then(() => true, (error) => {
    if (error.status === 0 || error.status === 503) throw error; // The sign-in may still be good.
    return false;
  });
  refreshing ??= (navigator.locks?.request("trustmesh.refresh", once) ?? once()).finally(() => (refreshing = null));
  return refreshing;
}

// The CSRF token follows from the cookie, which another tab may have renewed.
async function cookieHeaders(method) {
  let answer = await csrf();
  if (!answer.has_cookie && (await refresh())) answer = await csrf();
  return method === "GET" ? {} : { "X-CSRF-Token": answer.csrf_token };
}

// resume signs in with whatever this browser has, if anything.
export async function resume() {
  session.config = await get("config", { open: true });
  const saved = JSON.parse(sessionStorage.getItem(bearerItem));
  if (!session.config.frontend_use_authorization) return begin("development");
  if (saved) return signInWithBearer(saved.kind, saved.token);
  if (localStorage.getItem(signOnItem) || (await csrf()).has_cookie) {
    await begin("cookie", { headers: cookieHeaders, renew: refresh });
    localStorage.setItem(signOnItem, "done");
    if (sessionStorage.getItem(pageItem)) history.replaceState(null, "", sessionStorage.getItem(pageItem));
    sessionStorage.removeItem(pageItem);
  }
}

// signOut only forgets an API key: a logout would revoke it for all who use it.
export async function signOut() {
  if (session.kind !== "key") await post("auth/logout", {});
  forget();
  session.onEnd();
}
