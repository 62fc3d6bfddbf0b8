// Who may call whom. A large mesh is shown a window at a time.

import { get } from "./api.js";
import { h } from "./dom.js";
import { filters, matches, search, tick } from "./forms.js";
import { loaded } from "./load.js";
import { button, empty, heading, note } from "./widgets.js";

const windowSize = 25;
const order = ["gateway", "agent", "node", "hub"];
const marks = { direct: ["●", "may call"], indirect: ["○", "reaches through others"], none: ["", "may not call"] };

// relations returns how(caller, callee), which is a key of marks.
function relations(components) {
  const byID = new Map(components.map((c) => [c.id, c]));
  const agents = components.filter((c) => c.type === "agent").map((c) => c.id);
  const direct = new Map(components.map((c) => [c.id, new Set((c.calls ?? []).flatMap((id) => (id === "*" ? agents : id)))]));
  const callable = new Set([...direct.values()].flatMap((ids) => [...ids])).size;
  const reaches = new Map();
  const reach = (id) => {
    if (!reaches.has(id)) {
      const found = new Set(direct.get(id)); // A set's loop also visits what is added to it.
      for (const via of found) if (found.size < callable && byID.get(via)?.type === "agent") for (const next of direct.get(via)) found.add(next);
      reaches.set(id, found);
    }
    return reaches.get(id);
  };
  return (caller, callee) => (direct.get(caller.id).has(callee.id) ? "direct" : reach(caller.id).has(callee.id) ? "indirect" : "none");
}

export function gridPage(context) {
  const { parameters, signal } = context;
  const from = { Callers: 0, Callees: 0 };
  let how;

  const pager = (axis, total) => total > windowSize && h("div", { class: "actions" },
    [["‹", "Previous", -windowSize], ["›", "Next", windowSize]].map(([sign, word, step]) => button(sign, () => {
      if (from[axis] + step >= 0 && from[axis] + step < total) from[axis] += step;
      view.redraw();
    }, { "aria-label": `${word} ${axis.toLowerCase()}` })),
    note(`${axis} ${from[axis] + 1}–${Math.min(from[axis] + windowSize, total)} of ${total}`));

  const view = loaded(signal, {
    async fetch() {
      const { components } = await get("platform/mesh", { signal });
      const declared = components.filter((c) => c.declared).sort((a, b) => order.indexOf(a.type) - order.indexOf(b.type));
      how = relations(declared);
      return declared;
    },
    draw(components) {
      let callers = components.filter((c) => ["gateway", "agent", "node"].includes(c.type) && matches(parameters.caller, c.id));
      let callees = components.filter((c) => ["agent", "hub"].includes(c.type) && matches(parameters.callee, c.id));
      if (parameters.compact) {
        callers = callers.filter((caller) => callees.some((callee) => how(caller, callee) !== "none"));
        callees = callees.filter((callee) => callers.some((caller) => how(caller, callee) !== "none"));
      }
      if (callers.length === 0 || callees.length === 0) return empty("Nothing to show", "No caller and callee match. An agent may call what its calls list in the mesh file.");
      return [
        h("div", { class: "actions" }, pager("Callers", callers.length), pager("Callees", callees.length)),
        grid(callers.slice(from.Callers, from.Callers + windowSize), callees.slice(from.Callees, from.Callees + windowSize), how),
        note("● may call directly.  ○ reaches through other agents. This is the mesh file's intent: to check what the broker enforces, run ", h("code", {}, "trustmesh acl probe"), "."),
      ];
    },
  });
  return [
    heading("Who may call whom", "Each row is a caller. The user must also hold the scopes that the callee requires."),
    filters("calls", context, () => {
      from.Callers = from.Callees = 0;
      view.redraw();
    }, search("Caller", "caller", parameters), search("Callee", "callee", parameters), tick("Hide empty rows and columns", { name: "compact", checked: Boolean(parameters.compact) })),
    view,
  ];
}

const label = (c) => [c.id, c.type !== "agent" && h("span", { class: "muted" }, ` ${c.type}`)];

const grid = (callers, callees, how) => h("div", { class: "card scroll", tabindex: 0, role: "group", "aria-label": "Who may call whom" },
  h("table", { class: "grid" },
    h("thead", {}, h("tr", {}, h("td"), callees.map((c) => h("th", { scope: "col" }, h("span", {}, label(c)))))),
    h("tbody", {}, callers.map((caller) => h("tr", {}, h("th", { scope: "row" }, label(caller)), callees.map((callee) => {
      const relation = how(caller, callee);
      const [mark, words] = marks[relation];
      return h("td", { class: relation, title: `${caller.id} ${words} ${callee.id}`, "aria-label": words }, mark);
    }))))));
