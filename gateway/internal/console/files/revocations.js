// The revocation list.

import { get } from "./api.js";
import { filters, matches, search } from "./forms.js";
import { loaded } from "./load.js";
import { lift, revokeAnything } from "./revoke.js";
import { can } from "./session.js";
import { relative } from "./time.js";
import { badge, button, code, empty, heading, note, table } from "./widgets.js";

const shown = 200;

export function revocationsPage(context) {
  const { parameters, signal } = context;
  const view = loaded(signal, {
    fetch: () => get("platform/revocations", { signal }),
    draw({ revocations }) {
      if (!revocations?.length) return empty("Nothing is revoked", "A revocation reaches every component through the broker, and stops work that is under way.");
      const rows = revocations.filter((r) => matches(parameters.find, r.kind, r.name)).reverse();
      if (rows.length === 0) return empty("No revocation matches", "Search by kind or name.");
      return [table("Revocations", {
        Kind: (r) => badge(r.kind),
        Name: (r) => [code(r.name), note(r.idp && `at ${r.idp}`)],
        Revoked: (r) => relative(r.at),
        "Leaves the list": (r) => (r.until ? relative(r.until) : "When lifted"),
        Actions: can("trust:admin") && rows.some((r) => !r.until)
          && ((r) => !r.until && button("Lift", () => lift(r, view.reload), { class: "quiet", "aria-label": `Lift ${r.name}` })),
      }, rows.slice(0, shown)), rows.length > shown && note(`The latest ${shown} of ${rows.length}. Search to find others.`)];
    },
  });
  return [
    heading("Revocations", "What the mesh no longer trusts. An entry leaves the list once all that it covers has expired.",
      can("trust:admin") && button("Revoke…", () => revokeAnything(view.reload), { class: "primary" })),
    filters("revocations", context, view.redraw, search("Find", "find", parameters)),
    view,
  ];
}
