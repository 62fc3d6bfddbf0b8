// Recent refusals: what components reported, and whom this gateway turned away.

import { get } from "./api.js";
import { h, href } from "./dom.js";
import { filters, matches, search } from "./forms.js";
import { loaded } from "./load.js";
import { can } from "./session.js";
import { relative } from "./time.js";
import { advice, badge, code, empty, heading, note, sentence, table, taskLink } from "./widgets.js";

const shown = 100;

export function refusalsPage(context) {
  const { parameters, signal } = context;
  const reported = loaded(signal, {
    fetch: () => get("platform/refusals", { signal }),
    again: () => 5,
    draw({ refusals }) {
      if (!refusals?.length) return empty("No refusals", "No component has reported refusing a message since this gateway started.");
      const rows = refusals.filter((r) => matches(parameters.find, r.component, r.reason, r.task_id, r.detail));
      if (rows.length === 0) return empty("No refusal matches", "Search by component, reason or task id.");
      return [rows.slice(0, shown).map(refusal), rows.length > shown && note(`The latest ${shown} of ${rows.length}. Search to find others.`)];
    },
  });
  const turnedAway = can("audit:read") && loaded(signal, {
    fetch: async () => (await get("platform/audit?kind=sign-in&limit=200", { signal })).events ?? [],
    again: () => 5,
    draw(events) {
      const rows = events.filter((e) => e.outcome === "denied" && matches(parameters.find, e.user, e.target, e.detail, e.remote));
      if (rows.length === 0) return empty("No refused credentials", "There is none to show among the latest 200 sign-ins.");
      return table("Refused credentials", {
        When: (e) => relative(e.time), User: (e) => e.user || e.target || h("span", { class: "muted" }, "Unknown"),
        Why: (e) => sentence((e.detail ?? "").replace(/^auth failure: /, "")), From: (e) => e.remote,
      }, rows.slice(0, shown));
    },
  });
  return [
    heading("Refusals", "Messages that a component would not act on, by its own signed report. This page updates itself."),
    filters("refusals", context, () => [reported, turnedAway].forEach((view) => view && view.redraw()), search("Find", "find", parameters)),
    reported,
    turnedAway && [h("h2", {}, "Credentials refused at the gateway"), h("p", { class: "muted" },
      "The client is told nothing of the cause. Whoever is revoked must sign in again, or be given a new key. Denied operations are in the ",
      h("a", { href: href("audit", { kind: "decision" }) }, "audit trail"), "."), turnedAway],
  ];
}

const refusal = (r) => h("article", { class: "card refusal" },
  h("p", { class: "chips" }, badge(r.reason, "bad"), h("strong", {}, r.component), r.count > 1 && badge(`${r.count} times`), h("small", {}, relative(r.time))),
  advice(r),
  note(r.detail && code(r.detail)), note(r.task_id && ["Task, as the message named it: ", taskLink(r.task_id)]));
