// Draws a task's steps as boxes and arrows: across for a wide screen, and down for a narrow one.

import { h, svg } from "./dom.js";

const box = { width: 124, height: 68 };

// Each layout places the steps, and routes an arrow from one to the next.
const across = {
  place(step, depth, rows) {
    Object.assign(step, { x: depth * (box.width + 50), y: rows.used * (box.height + 16) });
    if (step.next.length === 0) rows.used++;
  },
  arrow(from, to) {
    const [x, y] = [from.x + box.width, to.y + box.height / 2];
    const start = from.y === to.y ? `M${x} ${y}` : `M${x - box.width / 2} ${from.y + box.height}V${y - 10}q0 10 10 10`;
    return { line: `${start}H${to.x - 6}`, head: `M${to.x} ${y}l-8 -5v10z`, label: [x + 21, y] };
  },
};

const down = {
  place(step, _, rows) {
    const branches = step.from?.next.length > 1;
    Object.assign(step, { x: (step.from?.x ?? 0) + (branches ? 68 : 0), y: rows.used++ * (box.height + 42) });
  },
  arrow(from, to) {
    const [x, y] = [from.x + 18, to.y + box.height / 2];
    if (from.x !== to.x) return { line: `M${x} ${from.y + box.height}V${y - 10}q0 10 10 10H${to.x - 6}`, head: `M${to.x} ${y}l-8 -5v10z`, label: [to.x - 24, y] };
    const middle = to.x + box.width / 2;
    return { line: `M${middle} ${from.y + box.height}V${to.y - 6}`, head: `M${middle} ${to.y}l-5 -8h10z`, label: [middle, to.y - 25] };
  },
};

const clip = (text, length) => ([...text].length > length ? `${[...text].slice(0, length - 1).join("")}…` : text);

function drawArrow(layout, step) {
  const { line, head, label: [x, y] } = layout.arrow(step.from, step);
  return svg("g", { class: `arrow ${step.tone} ${step.reported ? "reported" : ""}` },
    svg("path", { class: "line", d: line }), svg("path", { class: "head", d: head }),
    svg("circle", { cx: x, cy: y, r: 10 }), svg("text", { x, y: y + 4 }, String(step.number)));
}

// A node goes by its service, which says more than a peer id. The inner svg cuts off
// a name whose letters are too wide for the box.
const drawBox = (step) => svg("g", { class: `box ${step.tone}`, "data-kind": step.kind, transform: `translate(${step.x} ${step.y})` },
  svg("title", {}, `${step.kind} ${step.name}`),
  svg("rect", { ...box, rx: step.kind === "user" ? 22 : 10 }),
  svg("svg", { width: box.width - 4, height: box.height },
    svg("text", { class: "kind", x: 12, y: 19 }, step.kind),
    svg("text", { class: "name", x: 12, y: 38 }, clip(step.link?.service?.split("://").at(-1) ?? step.name, 13)),
    svg("text", { class: "verdict", x: 12, y: 56 }, step.verdict ?? "signed in")));

function draw(root, layout, name) {
  const steps = [];
  const rows = { used: 0 };
  (function place(step, depth) {
    layout.place(step, depth, rows);
    steps.push(step);
    for (const next of step.next) place(next, depth + 1);
  })(root, 0);
  const width = Math.max(...steps.map((s) => s.x)) + box.width + 4;
  const height = Math.max(...steps.map((s) => s.y)) + box.height + 4;
  return svg("svg", { class: name, width, height, viewBox: `-2 -2 ${width} ${height}`, role: "img", "aria-label": "The task's chain. The table below lists each link." },
    steps.slice(1).reverse().map((step) => drawArrow(layout, step)), steps.map(drawBox));
}

export const picture = (root) => h("figure", { class: "card picture" },
  h("div", { class: "scroll", tabindex: 0, role: "group", "aria-label": "Chain of trust" }, draw(root, across, "across"), draw(root, down, "down")),
  h("figcaption", {}, h("span", { class: "legend" }, "The gateway's own knowledge"), h("span", { class: "legend reported" }, "An agent's account")));
