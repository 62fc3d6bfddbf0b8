// The users that the mesh keeps itself.

import { iam } from "./api.js";
import { ask, showSecret, toast } from "./dialogs.js";
import { h, href } from "./dom.js";
import { choice, field, filters, matches, search } from "./forms.js";
import { paged } from "./load.js";
import { revoke } from "./revoke.js";
import { can, session } from "./session.js";
import { badge, button, empty, heading, note, table } from "./widgets.js";

const shown = 200;

const roles = ["reader", "writer", ["workspace-admin", "admin of their workspace"], ["admin", "admin of everything"], ["", "none"]];
const roleOf = (user) => (user.roles?.includes("admin") && user.own_workspace_only ? "workspace-admin" : ["admin", "writer", "reader"].find((r) => user.roles?.includes(r)) ?? "");
const rights = (role) => ({ roles: role ? [role.replace("workspace-", "")] : [], own_workspace_only: role === "workspace-admin" });

export function usersPage(context) {
  const { parameters, signal } = context;
  const list = paged(signal, {
    async fetch(after) {
      const { users, next } = await iam("list-users", { after });
      return { rows: users ?? [], next };
    },
    draw(page) {
      const rows = page.rows.filter((u) => matches(parameters.find, u.username, u.name, u.email, u.workspace));
      if (rows.length === 0) return empty("No user matches", "Search by username, name, email or workspace.");
      return [table("Users", {
        User: (u) => [h("strong", {}, u.username), note([u.name, u.email].filter(Boolean).join(" · "))],
        Role: (u) => roleOf(u).replace("-", " ") || "none",
        Workspace: (u) => u.workspace,
        Status: (u) => (u.enabled ? badge("enabled", "good") : badge("disabled")),
        Actions: (u) => h("div", { class: "actions" }, actions(u, list.reload)),
      }, rows.slice(0, shown)), rows.length > shown && note(`The first ${shown} of ${rows.length}. Search to find others.`)];
    },
  });
  return [
    heading("Users", "The users that this mesh keeps itself. Those of single sign-on are at your identity provider.",
      can("users:write") && button("Add a user", () => create(list.reload), { id: "add-user", class: "primary" })),
    filters("users", context, list.redraw, search("Find", "find", parameters)),
    list,
  ];
}

function actions(user, reload) {
  const { id: user_id, username } = user;
  const about = (label) => `${label} ${label.includes(" ") ? "of " : ""}${username}`;
  const action = (label, act, tone = "") => button(label, act, { class: `quiet ${tone}`, "aria-label": about(label) });
  const confirmed = (label, operation, text, then = reload) =>
    action(label, () => ask({ title: `${about(label)}?`, text, submit: label, danger: true }, () => iam(operation, { user_id }).then(then)), "danger");
  const ends = "Their sign-ins, API keys and running tasks end now.";
  return [
    can("users:write") && action("Edit", () => edit(user, reload)),
    can("keys:admin") && h("a", { class: "button quiet", href: href("keys", { user: user_id }), "aria-label": `Keys of ${username}` }, "Keys"),
    can("users:admin") && confirmed("Reset password", "reset-password", `They get a temporary password. ${ends}`, (answer) => showSecret(`Temporary password for ${username}`, answer.temporary_password)),
    can("trust:admin") && action("Revoke", () => revoke({ kind: "user", name: user_id, idp: "local" }, reload), "danger"),
    can("users:write") && [
      user.enabled ? confirmed("Disable", "disable-user", `${ends} They cannot sign in until you enable them.`)
        : action("Enable", () => iam("enable-user", { user_id }).then(reload, (error) => toast(error.message))),
      confirmed("Delete", "delete-user", `${ends} This cannot be undone.`),
    ],
  ];
}

const details = (user, role) => [
  field("Name", { name: "name", value: user.name, autocomplete: "off" }),
  can("users:admin") && [
    field("Email", { name: "email", type: "email", value: user.email, autocomplete: "off" }, "Whoever has this address at your identity provider acts as this user."),
    choice("Role", { name: "role", value: role }, roles, "A reader uses agents and sees their own tasks. A writer sees everyone's."),
  ],
];

function create(done) {
  ask({ title: "Add a user", submit: "Add" }, async ({ workspace, role, username, password, name, email }) => {
    await iam("create-user", { workspace, user: { username, name, password: password || undefined, email: email || undefined, ...(role !== undefined && rights(role)) } });
    toast(`Added ${username}.`);
    done();
  },
  field("Username", { name: "username", required: true, autocapitalize: "none", autocomplete: "off" }),
  field("Password", { name: "password", type: "password", minlength: 8, autocomplete: "new-password" }, "At least 8 characters. Leave it empty for API keys or single sign-on only."),
  details({}, "reader"),
  can("workspaces:admin") && field("Workspace", { name: "workspace", value: session.me.workspace, required: true }));
}

// edit sends only what changed, since setting an email or a role takes more rights and ends sign-ins.
function edit(user, done) {
  ask({ title: `Edit ${user.username}`, submit: "Save" }, ({ name, email = user.email, role = roleOf(user) }) => iam("update-user", {
    user_id: user.id, user: { name, ...((email ?? "") !== (user.email ?? "") && { email }), ...(role !== roleOf(user) && rights(role)) },
  }).then(done), details(user, roleOf(user)));
}
