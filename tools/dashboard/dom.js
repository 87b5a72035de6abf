// Small helpers for the document. Text only ever goes in as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Writing the same text again would still cost a layout.
export function setText(target, text) {
  if (target.textContent !== String(text)) target.textContent = text;
}

export function show(target, visible) {
  if (target.hidden === Boolean(visible)) target.hidden = !visible;
}

const built = new WeakMap();

// Fills `parent` from `build` only when `recipe` has changed, and returns its children.
export function rebuild(parent, recipe, build) {
  const text = JSON.stringify(recipe);
  if (built.get(parent) !== text) {
    built.set(parent, text);
    parent.replaceChildren(...build());
  }
  return [...parent.children];
}

const COLOURS = [
  "#5ab0ff", "#ff9f4a", "#4fd6a0", "#ff7b9c", "#b99bff", "#f2d95c", "#4fd8e8", "#e68be0",
  "#a5d86a", "#ff7a66", "#8c9cff", "#d9b48a", "#8fe3cf", "#ffb3c7", "#c7c9ff", "#c2c25a",
];

export const userColour = (user) => COLOURS[user % COLOURS.length];

export function badge(user) {
  const made = element("b", { className: "badge" }, String(user));
  made.style.background = userColour(user);
  return made;
}

export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function shortNumber(value) {
  const size = Math.abs(value);
  if (size >= 1e6 || (size > 0 && size < 0.01)) return value.toExponential(1).replace(".0e", "e");
  return String(Number(size >= 100 ? value.toFixed(0) : value.toPrecision(3)));
}
