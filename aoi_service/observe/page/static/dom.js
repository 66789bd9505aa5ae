// The few ways in which the page is changed. Text only ever goes in as text.

import { printable } from "./format.js";

export const byId = (id) => document.getElementById(id);

/** Leaves equal text alone, which keeps a selection and spares a screen reader. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setAttribute(element, name, value) {
  if (value === undefined) element.removeAttribute(name);
  else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
}

export function setName(element, label, whole = label) {
  setText(element.firstElementChild, printable(label));
  setAttribute(element, "title", printable(whole));
}

export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

/** Gives `parent` one copy of a template for each item, and calls `draw(element, item)`. */
export function fill(parent, template, items, draw) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(fromTemplate(template));
  items.forEach((item, index) => draw(parent.children[index], item));
}
