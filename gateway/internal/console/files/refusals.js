// Recent refusals: what components have reported, and what this gateway turned away.

import { get } from "./api.js";
import { h } from "./dom.js";
import { filters, matches, search } from "./forms.js";
import { loaded } from "./load.js";
import { relative } from "./time.js";
import { advice, badge, code, empty, heading, note, taskLink } from "./widgets.js";

const shown = 100;

export function refusalsPage(context) {
  const { parameters, signal } = context;
  const view = loaded(signal, {
    fetch: () => get("platform/refusals", { signal }),
    again: () => 5,
    draw({ refusals }) {
      if (!refusals?.length) return empty("No refusals", "No component has reported refusing anything since this gateway started.");
      const rows = refusals.filter((r) => matches(parameters.find, r.component, r.reason, r.task_id, r.detail));
      if (rows.length === 0) return empty("No refusal matches", "Search by component, reason, task id or detail.");
      return [rows.slice(0, shown).map(refusal), rows.length > shown && note(`The latest ${shown} of ${rows.length}. Search to find others.`)];
    },
  });
  return [
    heading("Refusals", "What this gateway refused, and what other components say, under signature, that they did. This page updates itself."),
    filters("refusals", context, view.redraw, search("Find", "find", parameters)),
    view,
  ];
}

const refusal = (r) => h("article", { class: "card refusal" },
  h("p", { class: "chips" }, badge(r.reason, "bad"), h("strong", {}, r.component), r.count > 1 && badge(`${r.count} times`), h("small", {}, relative(r.time))),
  advice(r),
  note(r.detail && code(r.detail)), note(r.task_id && ["Task, as the message named it: ", taskLink(r.task_id, undefined, code)]));
