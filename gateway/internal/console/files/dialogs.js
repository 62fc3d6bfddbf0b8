// Questions, secrets that are shown once, and brief confirmations.

import { fill, h } from "./dom.js";
import { form } from "./forms.js";
import { button } from "./widgets.js";

let opened = 0;

function modal(title, content) {
  const id = `dialog-${++opened}`;
  const dialog = h("dialog", { "aria-labelledby": id, onclose: () => dialog.remove() }, h("h2", { id }, title));
  dialog.append(content(() => dialog.close()));
  document.body.append(dialog);
  dialog.showModal();
}

// ask closes once act(values) has succeeded.
export function ask({ title, text, submit, danger }, act, ...fields) {
  modal(title, (close) => form(
    { submit, danger, beside: button("Cancel", close, { autofocus: danger && fields.length === 0 }) },
    (values) => act(values).then(close),
    text && h("p", { class: "muted" }, text), fields));
}

export function showSecret(title, secret) {
  const text = h("code", { class: "secret" }, secret);
  const copy = button("Copy", async () => {
    getSelection().selectAllChildren(text);
    const copied = await navigator.clipboard?.writeText(secret).then(() => true, () => false); // Only a secure context has one.
    fill(copy, copied ? "Copied" : "Selected: copy it yourself");
  }, { class: "primary" });
  modal(title, (close) => h("div", { class: "stack" },
    h("p", { class: "muted" }, "Copy it now. It is not stored, and cannot be shown again."), text,
    h("div", { class: "actions" }, copy, button("Done", close))));
}

let toastTimer;

export function toast(text) {
  const element = fill(document.getElementById("toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(element), 6000);
}
