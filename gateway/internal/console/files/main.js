// Starts the console: takes a credential from the link, signs in, and shows the shell or the sign-in.

import { fill, h } from "./dom.js";
import { resume, session, signInWithBearer } from "./session.js";
import { closeShell, openShell } from "./shell.js";
import { signInPage } from "./signin.js";
import { problem } from "./widgets.js";

const app = document.getElementById("app");

// takeKey removes the key from the address bar and the history, before any request is made.
function takeKey() {
  const key = new URLSearchParams(location.hash.slice(1)).get("key");
  if (!location.hash.startsWith("#key=")) return null;
  history.replaceState(null, "", location.pathname);
  return key;
}

function askToSignIn(notice) {
  closeShell();
  document.title = "Sign in · trustmesh";
  fill(app, signInPage(notice, () => openShell(app)));
  app.querySelector("button, input").focus();
}

async function start(key) {
  try {
    if (key) await signInWithBearer("key", key);
    await resume();
  } catch (error) {
    if (!session.me && session.config && error.status === 401) return askToSignIn(`Sign in again. ${error.message}`);
    if (key) return start().then(() => session.me || askToSignIn(`The link did not sign you in. ${error.message}`));
    return fill(app, h("main", { class: "alone" }, problem(error, () => start())));
  }
  return session.me ? openShell(app) : askToSignIn();
}

session.onEnd = askToSignIn;
addEventListener("hashchange", () => {
  const key = takeKey();
  if (key) start(key);
});
start(takeKey());
