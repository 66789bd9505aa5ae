// A long list: the rows in view, and the keys and clicks that move through them.

import { fromTemplate, setAttribute } from "./dom.js";

const SPARE = 6; // rows drawn beyond each edge, so that a scroll shows no gap

let serial = 0;

/** Each row has a `key`. One in a tree has a `depth`, and is `open` or not if it has children. */
export class List {
  #box;
  #template;
  #rows = [];
  #elements = new Map();
  #cursor = null;

  /** `on` has `draw(element, row, scene)`, `activate(row)` and `move()`, which asks to be drawn. */
  constructor(box, template, on) {
    [this.#box, this.#template, this.on] = [box, template, on];
    box.addEventListener("scroll", on.move, { passive: true });
    box.addEventListener("keydown", (event) => this.#press(event));
    box.addEventListener("focus", on.move);
    new ResizeObserver(on.move).observe(box);
  }

  get #rowHeight() {
    return parseFloat(getComputedStyle(this.#box).getPropertyValue("--row"));
  }

  get #cursorIndex() {
    return Math.max(
      this.#rows.findIndex((row) => row.key === this.#cursor),
      0,
    );
  }

  setRows(rows) {
    this.#rows = rows;
    this.#box.firstElementChild.style.setProperty("--count", rows.length);
  }

  toTop() {
    this.#cursor = null;
    this.#box.scrollTop = 0;
  }

  #inView() {
    const height = this.#rowHeight;
    const first = Math.max(Math.floor(this.#box.scrollTop / height) - SPARE, 0);
    const count = Math.ceil(this.#box.clientHeight / height) + 2 * SPARE;
    return [first, this.#rows.slice(first, first + count)];
  }

  get rowsInView() {
    return this.#inView()[1];
  }

  /** Puts the cursor on a row, and that in the middle if it is out of view. */
  reveal(key) {
    const [box, height] = [this.#box, this.#rowHeight];
    const top = height * this.#rows.findIndex((row) => row.key === key);
    if (top < 0) return;
    this.#cursor = key;
    if (top < box.scrollTop || top + height > box.scrollTop + box.clientHeight)
      box.scrollTop = top - (box.clientHeight - height) / 2;
  }

  draw(scene) {
    const [first, rows] = this.#inView();
    const keys = new Set(rows.map((row) => row.key));
    for (const [key, element] of this.#elements) {
      if (keys.has(key)) continue;
      this.#elements.delete(key);
      element.remove();
    }
    const [parent, cursor] = [this.#box.firstElementChild, this.#cursorIndex];
    let active;
    rows.forEach((row, offset) => {
      const element = this.#elements.get(row.key) ?? this.#create(row.key);
      // A screen reader follows the document's order.
      if (parent.children[offset] !== element)
        parent.insertBefore(element, parent.children[offset]);
      element.style.setProperty("--index", first + offset);
      if (element.classList.toggle("cursor", first + offset === cursor)) active = element.id;
      this.on.draw(element, row, scene);
    });
    setAttribute(this.#box, "aria-activedescendant", active);
  }

  #create(key) {
    const element = fromTemplate(this.#template);
    element.id = `row-${serial++}`;
    element.onclick = () => this.#activate(this.#rows.find((row) => row.key === key));
    this.#elements.set(key, element);
    return element;
  }

  #activate(row) {
    if (!row) return; // It was removed since it was drawn.
    this.#cursor = row.key;
    this.on.activate(row);
  }

  #press(event) {
    const index = this.#cursorIndex;
    const row = this.#rows[index];
    if (!row || event.altKey || event.ctrlKey || event.metaKey) return;
    const page = Math.floor(this.#box.clientHeight / this.#rowHeight);
    const parent = () =>
      this.#rows.findLastIndex((other, at) => at < index && other.depth < row.depth);
    const action = {
      ArrowDown: () => this.#moveTo(index + 1),
      ArrowUp: () => this.#moveTo(index - 1),
      PageDown: () => this.#moveTo(index + page),
      PageUp: () => this.#moveTo(index - page),
      Home: () => this.#moveTo(0),
      End: () => this.#moveTo(Infinity),
      ArrowRight: () =>
        row.open ? this.#moveTo(index + 1) : row.open === false && this.#activate(row),
      ArrowLeft: () => (row.open ? this.#activate(row) : row.depth && this.#moveTo(parent())),
      Enter: () => this.#activate(row),
      " ": () => this.#activate(row),
    }[event.key];
    if (!action) return;
    event.preventDefault();
    action();
  }

  #moveTo(wanted) {
    const index = Math.min(Math.max(wanted, 0), this.#rows.length - 1);
    const [box, height] = [this.#box, this.#rowHeight];
    this.#cursor = this.#rows[index].key;
    const lowest = (index + 1) * height - box.clientHeight;
    box.scrollTop = Math.min(Math.max(box.scrollTop, lowest), index * height);
    this.on.move();
  }
}
