// The frame around the pages: navigation, and which page the address names.

import { auditPage } from "./audit.js";
import { toast } from "./dialogs.js";
import { fill, h, href } from "./dom.js";
import { gridPage } from "./grid.js";
import { keysPage } from "./keys.js";
import { meshPage } from "./mesh.js";
import { refusalsPage } from "./refusals.js";
import { revocationsPage } from "./revocations.js";
import { can, session, signOut, workspacesWith } from "./session.js";
import { taskPage } from "./task.js";
import { tasksPage } from "./tasks.js";
import { tryPage } from "./try.js";
import { usersPage } from "./users.js";
import { empty, heading } from "./widgets.js";

const readsTasks = () => workspacesWith("tasks:read").length > 0;

// A page is a function of {parameters, signal} that returns its elements. The
// signal ends when the user leaves it. Hiding a page is a courtesy: the gateway decides.
const pages = [
  { id: "try", group: "Work", title: "Try an agent", draw: tryPage, shown: () => session.me.agents.length > 0 },
  { id: "tasks", group: "Work", title: "Tasks", draw: tasksPage, shown: readsTasks },
  { id: "task", under: "tasks", title: "Task", draw: taskPage, shown: readsTasks },
  { id: "mesh", group: "Trust", title: "Mesh", draw: meshPage, shown: () => can("trust:read") },
  { id: "calls", group: "Trust", title: "Who may call whom", draw: gridPage, shown: () => can("trust:read") },
  { id: "refusals", group: "Trust", title: "Refusals", draw: refusalsPage, shown: () => can("trust:read") },
  { id: "revocations", group: "Trust", title: "Revocations", draw: revocationsPage, shown: () => can("trust:read") },
  { id: "audit", group: "Trust", title: "Audit trail", draw: auditPage, shown: () => can("audit:read") },
  { id: "users", group: "Access", title: "Users", draw: usersPage, shown: () => can("users:read") },
  { id: "keys", group: "Access", title: "API keys", draw: keysPage, shown: () => can("keys:self") || can("keys:admin") },
];

let open = null; // {main, nav, menu, leave} while someone is signed in

function navigation() {
  const listed = pages.filter((page) => page.group && page.shown());
  return h("nav", { id: "nav", "aria-label": "Pages" }, listed.map((page, i) => [
    page.group !== listed[i - 1]?.group && h("p", { class: "group" }, page.group),
    h("a", { href: href(page.id), "data-page": page.id }, page.title),
  ]));
}

function account() {
  const { user } = session.me;
  return h("div", { class: "account" },
    h("strong", { id: "me" }, user.name || user.sub),
    h("span", { class: "muted" }, user.email || user.sub),
    session.kind === "development"
      ? h("span", { class: "badge warn" }, "Development mode: no sign-in")
      : h("button", { id: "sign-out", onclick: () => signOut().catch((error) => toast(error.message)) }, "Sign out"));
}

function unavailable(page, id) {
  if (id && !page) return [heading("No such page"), empty("The console has no page at this address.", "Choose one from the menu.")];
  return [heading(page?.title ?? "Welcome"), empty(
    page ? "Your roles do not open this page." : "You are signed in, but have no roles yet.",
    `Ask an admin for access. You are ${session.me.user.sub}.`)];
}

function route(event) {
  if (!open || location.hash.startsWith("#key=")) return;
  const [, id, search] = /^(?:#\/([^?]*)(.*))?/.exec(location.hash);
  const page = pages.find((p) => (id ? p.id === id : p.group && p.shown()));
  leave();
  open.leaving = new AbortController();
  for (const link of open.nav.querySelectorAll("a")) link.ariaCurrent = link.dataset.page === (page?.under ?? page?.id) ? "page" : null;
  document.title = page ? `${page.title} · trustmesh` : "trustmesh";
  open.menu.ariaExpanded = "false";
  const context = { parameters: Object.fromEntries(new URLSearchParams(search)), signal: open.leaving.signal };
  fill(open.main, page?.shown() ? page.draw(context) : unavailable(page, id)).dataset.page = page?.id ?? "";
  if (event) {
    scrollTo(0, 0);
    open.main.focus({ preventScroll: true });
  }
}

function leave() {
  open?.leaving?.abort();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

export function openShell(app) {
  leave();
  const menu = h("button", { class: "menu", "aria-expanded": "false", "aria-controls": "nav", onclick: () => {
    menu.ariaExpanded = String(menu.ariaExpanded !== "true");
  } }, "Menu");
  open = { main: h("main", { tabindex: -1 }), nav: navigation(), menu };
  fill(app, h("div", { class: "shell" },
    h("button", { class: "skip", onclick: () => open.main.focus() }, "Skip to the page"),
    h("header", {}, h("a", { class: "brand", href: "#/" }, h("img", { src: "console/icon.svg", alt: "" }), "trustmesh"), menu, open.nav, account()),
    open.main));
  route();
}

export function closeShell() {
  leave();
  open = null;
}

addEventListener("hashchange", route);
