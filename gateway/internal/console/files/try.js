// Try an agent: a conversation whose answers stream in.

import { cancel, send, stateOf, textOf } from "./a2a.js";
import { post } from "./api.js";
import { fill, h, href } from "./dom.js";
import { choice } from "./forms.js";
import { loaded } from "./load.js";
import { session, workspacesWith } from "./session.js";
import { badge, button, empty, hasEnded, heading, problem, stateBadge } from "./widgets.js";

export function tryPage({ parameters, signal }) {
  const { agents } = session.me;
  const body = h("div", { class: "stack" });
  let current, chosen;
  const show = (id) => {
    current?.abort();
    current = new AbortController();
    chosen = id;
    const agent = agents.find((a) => a.id === id);
    const until = AbortSignal.any([signal, current.signal]);
    fill(body, workspacesWith("agents:read").includes(agent.workspace) && card(agent, until), conversation(agent, until));
  };
  const first = (agents.find((a) => a.id === parameters.agent) ?? agents.find((a) => a.workspace === session.me.workspace) ?? agents[0]).id;
  show(first);
  return [
    heading("Try an agent", "The task runs as you, with your identity signed into every step.",
      choice("Agent", { name: "agent", value: first, onchange({ target }) {
        history.replaceState(null, "", href("try", { agent: target.value }));
        show(target.value);
      } }, agents.map((a) => a.id)),
      button("Start over", () => show(chosen))),
    body,
  ];
}

const card = (agent, signal) => loaded(signal, {
  fetch: () => post("agents", { operation: "get", agent: agent.id }, { signal }),
  draw: ({ agent: { card: own, calls } }) => own
    ? h("div", { class: "card agent" }, h("h2", {}, own.name), own.description && h("p", { class: "muted" }, own.description),
      h("p", { class: "chips" }, (own.skills ?? []).map((skill) => badge(skill.name)), (calls ?? []).map((id) => badge(`may call ${id === "*" ? "any agent" : id}`, "busy"))))
    : h("p", { class: "notice warn" }, `${agent.id} has not published its card, so it may not be running.`),
});

function conversation(agent, signal) {
  const log = h("div", { class: "log", role: "log" }, empty("No messages yet", `Write to ${agent.id} below, and its answer appears here as it is produced.`));
  const input = h("textarea", { name: "message", rows: 3, required: true, "aria-label": "Message", placeholder: `Message ${agent.id}`, onkeydown(event) {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    composer.requestSubmit();
  } });
  const submit = h("button", { type: "submit", class: "primary" }, "Send");
  const stop = button("Cancel task", () => cancel(agent.id, turn.id).then((task) => turn.apply({ task }), turn.fail).then(update), { id: "cancel", hidden: true });
  let turn = null;

  function update() {
    if (document.activeElement === stop && !turn.open()) input.focus();
    submit.disabled = turn.streaming;
    stop.hidden = !turn.open();
    fill(submit, turn.waits() ? "Reply" : "Send");
  }

  async function onsubmit(event) {
    event.preventDefault();
    if (turn?.streaming) return;
    const message = { text: input.value, taskId: turn?.waits() ? turn.id : undefined, contextId: turn?.contextId };
    if (!turn) fill(log);
    const mine = turn = new Turn(agent, turn, message.taskId);
    log.append(h("div", { class: "said user" }, h("pre", {}, message.text)), mine.element);
    input.value = "";
    update();
    try {
      for await (const next of send(agent.id, message, signal)) {
        const following = composer.getBoundingClientRect().top < innerHeight;
        mine.apply(next);
        update();
        if (following) composer.scrollIntoView({ block: "nearest" });
      }
      if (mine.open() && !mine.waits()) throw new Error("The stream ended early. The task goes on: find it under Tasks.");
    } catch (error) {
      if (signal.aborted) return;
      mine.fail(error);
      input.value ||= message.text;
    }
    mine.streaming = false;
    update();
  }

  const composer = h("form", { class: "composer", onsubmit }, input,
    h("div", { class: "actions" }, submit, stop, h("small", {}, "Enter sends. Shift+Enter adds a line.")));
  return [log, composer];
}

// Turn is one answer of the agent, as it arrives.
class Turn {
  streaming = true;
  artifacts = new Map();
  answer = h("div");
  remark = h("pre", { class: "remark" });
  footer = h("p", { class: "chips" }, stateBadge("submitted"));
  fault = h("div");
  element = h("div", { class: "said agent" }, this.answer, this.remark, this.footer, this.fault);

  constructor(agent, before, continued) {
    Object.assign(this, { agent, id: continued, contextId: before?.contextId, state: continued && before.state });
    // A task that goes on still holds the artifacts of its earlier turns.
    this.earlier = new Map(continued ? [...before.earlier, ...before.artifacts] : []);
  }

  open = () => Boolean(this.id) && !hasEnded(this.state);
  waits = () => ["input-required", "auth-required"].includes(this.state);
  fail = (error) => fill(this.fault, problem(error));

  apply({ task, statusUpdate, artifactUpdate }) {
    if (task) {
      Object.assign(this, { id: task.id, contextId: task.contextId });
      for (const artifact of task.artifacts ?? []) if (!this.earlier.has(artifact.artifactId)) this.add(artifact, false);
    }
    if (artifactUpdate) this.add(artifactUpdate.artifact, artifactUpdate.append);
    const status = (task ?? statusUpdate)?.status;
    if (!status) return;
    this.state = this.element.dataset.state = stateOf(status);
    if (status.message || this.state !== "working") fill(this.remark, textOf(status.message?.parts));
    const { workspace } = this.agent;
    fill(this.footer, stateBadge(this.state),
      workspacesWith("tasks:read").includes(workspace) && h("a", { href: href("task", { id: this.id, workspace }) }, "See its chain of trust"));
  }

  add({ artifactId, parts }, append) {
    if (!this.artifacts.has(artifactId)) this.artifacts.set(artifactId, this.answer.appendChild(h("pre")));
    const text = this.artifacts.get(artifactId);
    if (append) text.append(textOf(parts));
    else fill(text, textOf(parts));
  }
}
