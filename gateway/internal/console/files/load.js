// Fills part of a page from the gateway: while it loads, when it fails, and again as time passes.

import { fill, h } from "./dom.js";
import { button, problem } from "./widgets.js";

// loaded returns an element that shows draw(await fetch()), and has reload(). If
// again(data) gives a number, it reloads after that many seconds, while the tab is seen.
export function loaded(signal, { fetch, draw, again }) {
  const fault = h("div");
  const content = h("div", { class: "stack" }, h("p", { class: "loading" }, "Loading…"));
  const element = h("div", { "aria-busy": "true" }, fault, content);
  let timer, data, drawn, latest = 0;

  const poll = () => (document.hidden ? (timer = setTimeout(poll, 1000)) : element.reload());
  element.redraw = () => data && keepingFocus(content, () => fill(content, draw(data)));
  element.reload = async () => {
    const mine = ++latest;
    clearTimeout(timer);
    const outcome = await fetch().then((value) => ({ value }), (error) => ({ error }));
    if (signal.aborted || mine !== latest) return;
    fill(fault, outcome.error && problem(outcome.error, element.reload));
    data = outcome.value ?? data;
    if (!data) fill(content);
    // Drawing the same again would only drop the user's selection.
    else if (drawn !== (drawn = JSON.stringify(data))) element.redraw();
    element.ariaBusy = "false";
    const seconds = data && again?.(data);
    if (seconds) timer = setTimeout(poll, seconds * 1000);
  };
  signal.addEventListener("abort", () => clearTimeout(timer));
  element.reload();
  return element;
}

function keepingFocus(container, change) {
  const stops = () => [...container.querySelectorAll("a, button, summary, [tabindex]")];
  const at = stops().indexOf(document.activeElement);
  change();
  if (at >= 0) (stops()[at] ?? stops().at(-1))?.focus({ preventScroll: true });
}

// paged is loaded for a list that comes a page at a time. fetch(token) gives {rows, next}.
export function paged(signal, { fetch, draw }) {
  let kept = { rows: [] };
  const element = loaded(signal, {
    async fetch() {
      const before = kept;
      kept = { rows: [] }; // Any other reload starts from the top.
      const page = await fetch(before.next);
      return { ...page, rows: [...before.rows, ...page.rows] };
    },
    draw: (list) => [draw(list), list.next && button("Show more", () => {
      kept = list;
      element.reload();
    }, { class: "more" })],
  });
  return element;
}
