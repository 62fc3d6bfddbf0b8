// Small pieces that several pages show.

import { h, href } from "./dom.js";
import { workspacesWith } from "./session.js";

export const heading = (title, lead, ...actions) =>
  h("div", { class: "heading" }, h("div", {}, h("h1", {}, title), lead && h("p", { class: "muted" }, lead)), h("div", { class: "actions" }, actions));

export const empty = (title, ...hint) => h("div", { class: "empty" }, h("strong", {}, title), h("p", { class: "muted" }, hint));

export const problem = (error, retry) => h("div", { class: "notice bad", role: "alert" },
  h("p", {}, sentence(error.message), error.requestID && h("small", {}, "Request ", code(error.requestID))),
  retry && button("Try again", retry));

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const button = (label, onclick, attributes = {}) => h("button", { type: "button", onclick, ...attributes }, label);
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);
export const code = (text) => h("code", {}, text);
export const short = (id) => h("code", { class: "id", title: id }, id.length > 12 ? `${id.slice(0, 8)}…` : id);
export const note = (...text) => text.some(Boolean) && h("small", {}, text);
export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

const stateTones = { completed: "good", failed: "bad", rejected: "bad", "input-required": "warn", "auth-required": "warn", working: "busy", submitted: "busy" };
export const toneOf = (state) => (Object.hasOwn(stateTones, state) ? stateTones[state] : "");
export const stateBadge = (state) => badge(state.replace("-", " "), toneOf(state));
export const hasEnded = (state) => ["completed", "failed", "rejected", "canceled"].includes(state);

export const taskLink = (id, workspace, show = short) =>
  id && (workspacesWith("tasks:read").length > 0 ? h("a", { href: href("task", { id, workspace }) }, show(id)) : show(id));

export const advice = ({ meaning, fix }) => meaning && [h("p", {}, meaning), h("p", { class: "fix" }, h("strong", {}, "Likely fix: "), fix)];

// table takes {title: (row) => cell}. On a phone each row becomes a card.
export function table(label, columns, rows) {
  const entries = Object.entries(columns).filter(([, cell]) => cell);
  return h("div", { class: "table" }, h("table", { "aria-label": label },
    h("thead", {}, h("tr", {}, entries.map(([title]) => h("th", { scope: "col" }, title)))),
    h("tbody", {}, rows.map((row) => h("tr", {}, entries.map(([title, cell]) => h("td", { "data-label": title }, h("div", {}, cell(row)))))))));
}

export const facts = (pairs) => h("dl", { class: "facts" },
  Object.entries(pairs).map(([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value))));
