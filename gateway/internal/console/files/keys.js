// API keys: one's own or, for an admin, another user's.

import { iam } from "./api.js";
import { ask, showSecret } from "./dialogs.js";
import { h } from "./dom.js";
import { choice, field } from "./forms.js";
import { loaded } from "./load.js";
import { changePassword } from "./password.js";
import { session } from "./session.js";
import { relative } from "./time.js";
import { button, code, empty, heading, table } from "./widgets.js";

const lifetimes = [["30", "30 days"], ["90", "90 days"], ["365", "A year"], ["", "Never"]];

export function keysPage({ parameters: { user: user_id }, signal }) {
  if (!user_id && session.kind === "development") {
    return [heading("Your API keys"), empty("Development mode needs no keys", "To make one for later, choose its user under Users.")];
  }
  const view = loaded(signal, {
    fetch: () => iam("list-api-keys", { user_id }),
    draw: ({ api_keys: keys }) => !keys?.length ? empty("No API keys", "Create one, and give it to the command line as ", code("TRUSTMESH_API_KEY"), ".") : table("API keys", {
      Name: (key) => h("strong", {}, key.name),
      Key: (key) => code(`${key.prefix}…`),
      Created: (key) => relative(key.created),
      Expires: (key) => (key.expires ? relative(key.expires) : "Never"),
      Actions: (key) => button("Revoke", () => revoke(key), { class: "quiet danger", "aria-label": `Revoke ${key.name}` }),
    }, keys),
  });

  const revoke = (key) => ask({ title: `Revoke the key ${key.name}?`, text: "Whatever uses it is refused from now on, even this console. This cannot be undone.", submit: "Revoke", danger: true },
    () => iam("revoke-api-key", { key_id: key.id }).then(view.reload));

  const create = () => ask({ title: "Create an API key", submit: "Create" }, async ({ name, days }) => {
    const expires = days ? new Date(Date.now() + days * 86_400_000).toISOString() : undefined;
    const answer = await iam("create-api-key", { key: { name, user_id, expires } });
    showSecret(`The key ${name}`, answer.api_key_plaintext);
    view.reload();
  }, field("Name", { name: "name", required: true, autocomplete: "off" }, "What will use it, such as laptop or ci."), choice("Expires after", { name: "days", value: "90" }, lifetimes));

  return [
    heading(user_id ? `API keys of ${user_id}` : "Your API keys", "A key acts as its user, with all their roles.",
      !user_id && session.me.user.idp === "local" && button("Change password", () => changePassword()),
      button("Create a key", create, { id: "create-key", class: "primary" })),
    view,
  ];
}
