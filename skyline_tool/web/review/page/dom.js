// Users' text only ever becomes a text node.

const COLOURS = ["#1f6fb2", "#d9730d", "#2a9250", "#c62f3e", "#8456b8", "#8c564b", "#d45fae", "#4f5560", "#9a9a12", "#12a3b4", "#6b8fe0", "#d4a017"];

export const byId = (id) => document.getElementById(id);
export const colour = (number) => COLOURS[number % COLOURS.length];
export const count = (number) => number.toLocaleString("en");

export function element(tag, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

export function shape(tag, parent, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// Three digits, with an exponent where the number is very large or very small
export function short(value) {
  if (value === null || !Number.isFinite(value)) return "–";
  const isPlain = value === 0 || (Math.abs(value) >= 1e-3 && Math.abs(value) < 1e4);
  return isPlain ? String(Number(value.toPrecision(3))) : value.toExponential(2).replace("e+", "e");
}
