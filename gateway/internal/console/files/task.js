// One task: its chain of trust, link by link, and what was said.

import { textOf } from "./a2a.js";
import { post } from "./api.js";
import { ask } from "./dialogs.js";
import { h, href } from "./dom.js";
import { loaded } from "./load.js";
import { picture } from "./picture.js";
import { revoke } from "./revoke.js";
import { can, session, workspacesWith } from "./session.js";
import { relative } from "./time.js";
import { advice, badge, button, code, empty, facts, hasEnded, heading, note, plural, short, stateBadge, table, toneOf } from "./widgets.js";

const maxScopes = 6;

export function taskPage({ parameters: { id, workspace }, signal }) {
  const view = loaded(signal, {
    async fetch() {
      // A link from the audit trail or a refusal may not know the workspace.
      for (const place of workspace ? [workspace] : new Set([session.me.workspace, ...workspacesWith("tasks:read")])) {
        try {
          return await post("tasks", { operation: "get", task_id: id, workspace: place }, { signal });
        } catch (error) {
          if (error.status !== 404) throw error;
        }
      }
      return {};
    },
    again: ({ task }) => task && toneOf(task.state) === "busy" && 2,
    draw: ({ task }) => task ? drawTask(task, view.reload) : [heading("Task"), empty("There is no such task here",
      "It may be another user's, past its retention, or a sub-task: the gateway stores only the tasks that users send. ", h("a", { href: href("tasks") }, "See all tasks"))],
  });
  return view;
}

function drawTask(task, reload) {
  const steps = stepsOf(task);
  const cancel = () => ask({ title: "Cancel this task?", text: "All that it delegated is cancelled too.", submit: "Cancel the task", danger: true },
    () => post("tasks", { operation: "cancel", task_id: task.id, workspace: task.workspace }).then(reload));
  return [
    heading(`Task for ${task.agent}`, code(task.id),
      can("audit:read") && h("a", { class: "button", href: href("audit", { task: task.id }) }, "Audit trail"),
      !hasEnded(task.state) && [button("Cancel", cancel), can("trust:admin") && button("Revoke", () => revoke({ kind: "task", name: task.id }, reload), { class: "danger" })]),
    facts({ State: stateBadge(task.state), User: task.owner.name || task.owner.sub, Workspace: task.workspace, Sent: relative(task.created) }),
    picture(steps[0]),
    toneOf(task.state) === "busy" && h("p", { class: "notice" }, "An agent reports its calls when its turn ends, so more links may follow."),
    steps.some((step) => step.link?.cut) && h("p", { class: "notice warn" }, "This task made more calls than its record can hold, so some are not shown."),
    table("Links", {
      Link: (s) => h("span", { class: "link" }, h("span", { class: "number" }, String(s.number)), h("span", { title: s.link?.to }, `${s.from.name} → ${s.name}`, note(serviceOf(s.link)))),
      "Signed by": signerOf, Scopes: scopesOf, Verdict: verdictOf, "How we know": evidenceOf,
    }, steps.slice(1)),
    steps.map(faultOf),
    h("h2", {}, "What was said"),
    transcript(task.a2a),
  ];
}

// stepsOf lists the user, the gateway and all that follows, in the order of the calls.
function stepsOf({ owner, chain }) {
  const steps = [];
  const add = (from, step) => {
    steps.push(Object.assign(step, { from, number: steps.length, next: [] }));
    from?.next.push(step);
    return step;
  };
  const follow = (from, link) => {
    const step = add(from, { kind: link.kind, name: nameOf(link), link, tone: toneOf(link.state), reported: link.evidence === "reported", verdict: wordFor(link) });
    for (const next of link.links ?? []) follow(step, next);
  };
  const user = add(null, { kind: "user", name: owner.name || owner.sub, tone: "" });
  follow(add(user, { kind: "gateway", name: chain.witness || "gateway", owner, tone: "good", verdict: "allowed" }), chain);
  return steps;
}

// Peer ids all begin alike.
const nameOf = ({ kind, to }) => (kind === "node" && to.length > 20 ? `…${to.slice(-8)}` : to || "none found");

function wordFor({ kind, state, reason }) {
  if (reason === "node_refused") return "refused";
  if (state === "completed") return kind === "hub" ? "granted" : kind === "node" ? "allowed" : state;
  return state.replace("-", " ");
}

const serviceOf = (link) => link?.service && (link.calls > 1 ? `${link.service}, ${plural(link.calls, "call")}` : link.service);

function signerOf({ link, owner, from }) {
  if (owner) return [owner.idp || "Its regime", note("vouched for ", owner.sub)];
  if (!link.to) return "";
  if (!link.signer) return h("span", { class: "muted" }, "No signature of its own");
  const what = { gateway: "user token", hub: "Biscuit" }[from.kind] ?? "hop";
  return [link.signer, note(what, link.key && [", key ", short(link.key)])];
}

function scopesOf({ link, from }) {
  if (!link) return h("span", { class: "muted" }, "From the user's roles");
  if (!link.scopes) return h("span", { class: "muted" }, from.kind === "hub" ? "By the hub's policy" : "Passed on unchanged");
  const chips = (scopes) => h("p", { class: "chips" }, scopes.map((scope) => h("code", { class: "scope" }, scope)));
  const rest = link.scopes.slice(maxScopes);
  return [
    from.kind !== "gateway" && note("Narrowed to"),
    link.scopes.length > 0 ? chips(link.scopes.slice(0, maxScopes)) : "None",
    rest.length > 0 && h("details", {}, h("summary", {}, `${rest.length} more`), chips(rest)),
  ];
}

const verdictOf = ({ link, verdict, tone }) => [badge(verdict, tone), note(link?.reason && code(link.reason))];

const faultOf = ({ link, number, name }) => link?.reason
  && h("div", { class: "notice bad" }, h("div", {}, h("strong", {}, `Link ${number}, to ${link.service ?? name}`), advice(link)));

function evidenceOf({ link }) {
  if (!link) return ["Checked by the gateway", note("credential and permission")];
  if (link.evidence === "verified") return ["Verified by the gateway", note(`${link.to}'s signed receipt`)];
  if (link.evidence === "observed") return ["Seen by the gateway", note("it holds no receipt")];
  return [`${link.witness}'s account`, note("unchecked by the gateway")];
}

function transcript({ history = [], artifacts = [] }) {
  const said = (who, parts) => h("div", { class: `said ${who}` }, h("pre", {}, textOf(parts)));
  return h("div", { class: "log" }, history.map((m) => said(m.role === "ROLE_USER" ? "user" : "agent", m.parts)), artifacts.map((a) => said("agent", a.parts)));
}
