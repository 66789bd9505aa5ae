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

/** A name that is too long loses its start, which it mostly shares with its neighbours. If it says
 * whose it is at the index `telling`, it keeps that folder and loses what follows instead. */
export function setName(element, label, whole = label, telling = null) {
  if (!element.children.length) element.append(fromTemplate("part"), fromTemplate("part"));
  const [head, tail] = element.children;
  const kept = telling === null ? 0 : label.indexOf("/", telling) + 1;
  head.classList.toggle("early", telling < kept / 2);
  setText(head.firstElementChild, printable(label.slice(0, kept)));
  setText(tail.firstElementChild, printable(label.slice(kept)));
  setAttribute(element, "title", printable(whole));
}

/** Sets how much of an element's bar is the source's part of an age, and not the link's. */
export function setSplit(element, [source, link]) {
  element.style.setProperty("--source", `${Math.round((100 * source) / (source + link || 1))}%`);
}

export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

/** Gives `parent` one copy of a template for each item, and calls `draw(element, item)`. */
export function fill(parent, template, items, draw) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(fromTemplate(template));
  items.forEach((item, index) => draw(parent.children[index], item));
}
