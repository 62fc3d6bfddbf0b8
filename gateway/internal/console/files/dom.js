// Builds elements. A string that is given as a child is always text.

const present = (child) => child !== null && child !== undefined && child !== false && child !== "";

// fill replaces an element's children. Arrays are flattened, and absent values left out.
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(present));
  return element;
}

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value !== undefined && value !== null) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

export const h = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// href is the address of a page. Whatever the parameters hold, it stays within the console.
export const href = (page, parameters = {}) => `#/${page}${query(parameters)}`;

export function query(parameters) {
  const text = new URLSearchParams(Object.entries(parameters).filter(([, value]) => present(value))).toString();
  return text && `?${text}`;
}
