// Forms and their fields.

import { fill, h, href } from "./dom.js";
import { problem } from "./widgets.js";

const labelled = (label, control, hint) => h("label", { class: "field" }, h("span", {}, label), control, hint && h("small", {}, hint));

export const field = (label, attributes, hint) => labelled(label, h("input", { spellcheck: "false", ...attributes }), hint);

// choice takes options that are each a value, or [value, text].
export const choice = (label, { value, ...attributes }, options, hint) => labelled(label,
  h("select", attributes, options.map((option) => {
    const [id, text] = Array.isArray(option) ? option : [option, option];
    return h("option", { value: id, selected: id === value }, text);
  })), hint);

export const tick = (label, attributes) => h("label", { class: "tick" }, h("input", { type: "checkbox", ...attributes }), label);

const valuesOf = (element) => Object.fromEntries(new FormData(element));

// form runs act(values) once at a time, and shows its error in place.
export function form({ id, submit, primary = true, danger, beside }, act, ...fields) {
  const fault = h("div");
  const element = h("form", { id, class: "stack", async onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy === "true") return;
    element.ariaBusy = "true";
    fill(fault);
    await act(valuesOf(element)).catch((error) => fill(fault, problem(error)));
    element.ariaBusy = "false";
  } }, fields, fault, h("div", { class: "actions" }, h("button", { type: "submit", class: danger ? "primary danger" : primary && "primary" }, submit), beside));
  return element;
}

// filters keeps its values in the address, so that a view can be reloaded and
// shared, and in parameters. It calls changed once typing pauses.
export function filters(page, { parameters, signal }, changed, ...fields) {
  let timer;
  const apply = () => {
    clearTimeout(timer);
    if (signal.aborted) return;
    for (const control of element.elements) delete parameters[control.name];
    history.replaceState(null, "", href(page, Object.assign(parameters, valuesOf(element))));
    changed();
  };
  const element = h("form", { class: "filters", role: "search",
    oninput(event) {
      clearTimeout(timer);
      if (event.target.type === "search") timer = setTimeout(apply, 250);
      else apply();
    },
    onsubmit(event) {
      event.preventDefault();
      apply();
    } }, fields);
  return element;
}

export const search = (label, name, parameters) => field(label, { type: "search", name, value: parameters[name], autocapitalize: "none", autocomplete: "off" });

export const matches = (wanted, ...texts) => texts.some((text) => (text ?? "").toLowerCase().includes((wanted ?? "").trim().toLowerCase()));
