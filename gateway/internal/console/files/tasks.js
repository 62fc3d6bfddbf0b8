// The list of tasks.

import { post } from "./api.js";
import { h, href } from "./dom.js";
import { choice, filters } from "./forms.js";
import { paged } from "./load.js";
import { session, workspacesWith } from "./session.js";
import { relative } from "./time.js";
import { button, empty, heading, note, plural, stateBadge, table, taskLink } from "./widgets.js";

const states = ["working", "input-required", "completed", "failed", "rejected", "canceled"];

export function tasksPage(context) {
  const { parameters, signal } = context;
  const { agents, workspace: home } = session.me;
  const workspaces = workspacesWith("tasks:read");
  parameters.workspace ||= workspaces.includes(home) ? home : workspaces[0];
  const list = paged(signal, {
    async fetch(page_token) {
      const { agent, state, workspace } = parameters; // An agent settles the workspace.
      const page = await post("tasks", { operation: "list", agent, state, workspace: agent ? "" : workspace, page_token }, { signal });
      return { rows: page.tasks ?? [], next: page.next_page_token, total: page.total };
    },
    draw({ rows, total }) {
      if (rows.length === 0 && (parameters.agent || parameters.state)) return empty("No task matches", "Choose another agent or state.");
      if (rows.length === 0) return empty("No tasks yet", agents.length > 0 && h("a", { href: href("try") }, "Send one to an agent"));
      return [table("Tasks", {
        Task: (t) => taskLink(t.id, t.workspace),
        Agent: (t) => t.agent,
        User: (t) => t.owner.name || t.owner.sub,
        State: (t) => [stateBadge(t.state), note(t.reason)],
        Updated: (t) => relative(t.updated),
      }, rows), note(`${rows.length} of ${plural(total, "task")}`)];
    },
  });
  return [
    heading("Tasks", `${workspacesWith("tasks:all").length > 0 ? "Everyone's" : "Your"} tasks, latest first. Open one to see who acted for whom.`, button("Refresh", list.reload)),
    filters("tasks", context, list.reload,
      workspaces.length > 1 && choice("Workspace", { name: "workspace", value: parameters.workspace }, workspaces),
      choice("Agent", { name: "agent", value: parameters.agent }, [["", "Any"], ...agents.map((a) => a.id)]),
      choice("State", { name: "state", value: parameters.state }, [["", "Any"], ...states])),
    list,
  ];
}
