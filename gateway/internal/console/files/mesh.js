// The mesh: its components, their keys, and when their cards lapse.

import { get } from "./api.js";
import { h } from "./dom.js";
import { choice, filters, matches, search } from "./forms.js";
import { loaded } from "./load.js";
import { revoke } from "./revoke.js";
import { can } from "./session.js";
import { relative, setNow } from "./time.js";
import { badge, button, empty, heading, note, plural, short, table } from "./widgets.js";

const types = ["gateway", "iam", "agent", "hub", "node"];
const tones = { revoked: "bad", "not heard": "warn", live: "good" };
const pageSize = 100;

function statusOf({ revoked, replicas }) {
  if (revoked || (replicas.length > 0 && replicas.every((r) => r.keys.every((key) => key.revoked)))) return "revoked";
  return replicas.length > 0 ? "live" : "not heard";
}

export function meshPage(context) {
  const { parameters, signal } = context;
  let unheard = Infinity, limit = pageSize;
  const view = loaded(signal, {
    async fetch() {
      const { now, ...mesh } = await get("platform/mesh", { signal });
      setNow(now);
      for (const c of mesh.components) c.status = statusOf(Object.assign(c, { replicas: c.replicas ?? [] }));
      mesh.components.sort((a, b) => types.indexOf(a.type) - types.indexOf(b.type));
      return mesh;
    },
    // Each look has the gateway ask for missing cards, so look again soon while that helps.
    again({ components }) {
      const before = unheard;
      unheard = components.filter((c) => c.status === "not heard").length;
      return unheard > 0 && unheard < before ? 1.1 : 5;
    },
    draw({ components, namespace, gateway }) {
      const rows = components.filter((c) => matches(parameters.find, c.id, c.type, ...keysOf(c).map((key) => key.kid)) && matches(parameters.status, c.status));
      const count = (status) => components.filter((c) => c.status === status).length;
      return [
        h("p", { class: "chips" }, Object.entries(tones).reverse().map(([status, tone]) => count(status) > 0 && badge(`${count(status)} ${status}`, tone)),
          h("small", {}, `in ${namespace}, as the gateway ${gateway} hears it`)),
        rows.length === 0 ? empty("No component matches", "Search by id, type or key id.") : table("Components", columns(gateway, view.reload), rows.slice(0, limit)),
        rows.length > limit && button(`Show more (${rows.length - limit} left)`, () => {
          limit += pageSize;
          view.redraw();
        }, { class: "more" }),
      ];
    },
  });
  return [
    heading("Mesh", "A component's keys are trusted while it keeps publishing its Trust Card. This page updates itself."),
    filters("mesh", context, view.redraw, search("Find", "find", parameters), choice("Status", { name: "status", value: parameters.status }, [["", "Any"], ...Object.keys(tones)])),
    view,
  ];
}

const keysOf = ({ replicas }) => [...new Map(replicas.flatMap((r) => r.keys).map((key) => [key.kid, key])).values()];
const latest = ({ replicas }, name) => replicas.length > 0 && relative(replicas.map((r) => r[name]).sort((a, b) => Date.parse(b) - Date.parse(a))[0]);

// The iam component signs the list, so neither it nor its keys can be on it. A
// gateway that revoked itself could not lift that.
const columns = (gateway, reload) => ({
  Component: (c) => [h("strong", {}, c.id), note(c.type, c.workspace && c.workspace !== "default" && ` in ${c.workspace}`, !c.declared && ", not in this gateway's mesh file")],
  Status: (c) => [badge(c.status, tones[c.status]), note(c.replicas.length > 1 && plural(c.replicas.length, "replica"), c.status === "not heard" && "Is it running?")],
  Keys: (c) => keysOf(c).map((key) => h("p", { class: "chips" }, short(key.kid), key.revoked ? badge("revoked", "bad") : can("trust:admin") && c.type !== "iam"
    && button("Revoke key", () => revoke({ kind: "key", name: key.thumbprint }, reload), { class: "quiet", "aria-label": `Revoke the key ${key.kid} of ${c.id}` }))),
  "Card issued": (c) => latest(c, "issued"),
  "Card lapses": (c) => latest(c, "lapses"),
  Actions: can("trust:admin") && ((c) => !c.revoked && c.type !== "iam" && c.id !== gateway
    && button("Revoke", () => revoke({ kind: "component", name: c.id }, reload), { class: "quiet danger", "aria-label": `Revoke ${c.id}` })),
});
