// The audit trail.

import { get } from "./api.js";
import { h, href, query } from "./dom.js";
import { choice, filters, search, tick } from "./forms.js";
import { paged } from "./load.js";
import { exact } from "./time.js";
import { badge, button, code, empty, heading, note, short, table, taskLink } from "./widgets.js";

const tones = { allowed: "good", done: "good", denied: "bad", failed: "bad" };
const pageSize = 50;
const maxRounds = 5;

// Every look at a page is itself an event, and would crowd out the rest.
const isRead = (e) => e.outcome === "allowed" && /:(get|list|subscribe)$|^(get|list)-|^whoami$/.test(e.operation);

export function auditPage(context) {
  const { parameters, signal } = context;
  const list = paged(signal, {
    async fetch(next) {
      const { user, task, request, kind, reads } = parameters;
      const rows = [];
      for (let round = 0; round === 0 || (next && rows.length < pageSize && round < maxRounds); round++) {
        const filter = { user: user?.trim(), task: task?.trim(), request: request?.trim(), kind, limit: reads ? pageSize : 4 * pageSize, page_token: next };
        const page = await get(`platform/audit${query(filter)}`, { signal });
        rows.push(...(page.events ?? []).filter((e) => reads || !isRead(e)));
        next = page.next_page_token;
      }
      return { rows, next };
    },
    draw: ({ rows }) => rows.length === 0 ? empty("No events to show", "Ids must match exactly. Allowed reads are hidden unless you ask for them.") : table("Events", {
      When: (e) => [exact(e.time), note(e.request_id && ["request ", h("a", { href: href("audit", { request: e.request_id, reads: "on" }) }, short(e.request_id))])],
      Who: (e) => [e.user || "Unknown", note([e.source, e.remote].filter(Boolean).join(", "))],
      What: (e) => [code(e.operation), note(e.kind)],
      On: (e) => [e.target || e.agent, note(taskLink(e.task_id, e.workspace))],
      Outcome: (e) => [badge(e.outcome, tones[e.outcome]), note(e.detail || (e.outcome === "denied" && e.capabilities && `needs ${e.capabilities.join(", ")}`))],
    }, rows),
  });
  return [
    heading("Audit trail", "Sign-ins, decisions, management and revocations, latest first.", button("Refresh", list.reload)),
    filters("audit", context, list.reload, search("User id", "user", parameters), search("Task id", "task", parameters), search("Request id", "request", parameters),
      choice("Kind", { name: "kind", value: parameters.kind }, [["", "Any"], "sign-in", "decision", "management", "revocation"]),
      tick("Show allowed reads", { name: "reads", checked: Boolean(parameters.reads) })),
    list,
  ];
}
