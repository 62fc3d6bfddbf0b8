// The page for someone who is not signed in.

import { changePassword } from "./password.js";
import { h } from "./dom.js";
import { field, form } from "./forms.js";
import { beginSignOn, session, signInWithBearer, signInWithPassword } from "./session.js";

export function signInPage(notice, done) {
  const signOn = Boolean(session.config?.frontend_auth_login_url);
  const byPassword = form({ id: "by-password", submit: "Sign in", primary: !signOn }, async ({ username, password }) => {
    const temporary = await signInWithPassword(username, password).catch((error) => {
      if (error.status === 401) error.message = "The username or password is wrong, or the user is disabled.";
      if (error.status === 501) error.message = "This gateway keeps no passwords. Sign in another way.";
      throw error;
    });
    done();
    if (temporary) changePassword("Your password is a temporary one. Choose your own.");
  },
  field("Username", { name: "username", required: true, autocomplete: "username", autocapitalize: "none" }),
  field("Password", { name: "password", type: "password", required: true, autocomplete: "current-password" }));

  const byKey = form({ id: "by-key", submit: "Use this key", primary: false }, async ({ key }) => {
    await signInWithBearer("key", key.trim());
    done();
  }, field("API key", { name: "key", type: "password", required: true, autocomplete: "off" },
    ["The first admin's is in ", h("code", {}, ".trustmesh/admin-api-key"), "."]));

  const or = () => h("p", { class: "or" }, "or");
  return h("main", { class: "alone" },
    h("h1", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "" }), "trustmesh"),
    notice && h("p", { class: "notice warn", role: "alert" }, notice),
    h("div", { class: "card" },
      signOn && [h("button", { id: "sign-on", class: "primary", onclick: beginSignOn }, "Continue with single sign-on"), or()],
      byPassword, or(), byKey));
}
