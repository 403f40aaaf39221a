// Users' text reaches the document only as text nodes and attribute values, and never plotly.
const data = JSON.parse(document.getElementById("data").textContent);
const signals = new Map((data.run?.signals ?? []).map((signal) => [signal.name, signal]));
const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const count = (n) => Array.from({ length: n }, (_, i) => i);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function picture(svg) {
  return document.adoptNode(new DOMParser().parseFromString(svg, "image/svg+xml").documentElement);
}

const button = (text, onclick, more = {}) => element("button", { onclick, ...more }, text);

function menu(label, texts, chosen, choose) {
  const options = texts.map((text, i) => new Option(text, i, false, i === chosen));
  const made = element("select", { ariaLabel: label }, ...options);
  made.onchange = () => choose(made.selectedIndex);
  return made;
}

function figures(value, digits = 5) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 10 ** Math.max(digits, 9)) ? rounded.toExponential() : String(rounded);
}
