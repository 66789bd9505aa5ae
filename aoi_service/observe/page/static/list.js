// The list of streams: the rows in view, and the keys and clicks that move through them.

import { byId, fromTemplate, setAttribute, setName, setText } from "./dom.js";
import * as format from "./format.js";
import { corners, highest, path } from "./sawtooth.js";
import { previewText } from "./value.js";

const SPARE = 6; // rows drawn beyond each edge, so that a scroll shows no gap
const SPAN = 30; // seconds in a row's sawtooth

export class List {
  #box = byId("list");
  #rows = [];
  #elements = new Map();
  #cursor = null;
  #serial = 0;

  /** `on` has `choose(stream)`, `toggle(folder, open)` and `move()`, which asks to be drawn. */
  constructor(on) {
    this.on = on;
    this.#box.addEventListener("scroll", on.move, { passive: true });
    this.#box.addEventListener("keydown", (event) => this.#press(event));
    this.#box.addEventListener("focus", on.move);
    new ResizeObserver(on.move).observe(this.#box);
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
    byId("rows").style.setProperty("--count", rows.length);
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

  get streamsInView() {
    return this.#inView()[1].flatMap((row) => row.stream ?? []);
  }

  draw(scene) {
    const [first, rows] = this.#inView();
    const keys = new Set(rows.map((row) => row.key));
    for (const [key, element] of this.#elements) {
      if (keys.has(key)) continue;
      this.#elements.delete(key);
      element.remove();
    }
    const [parent, cursor] = [byId("rows"), this.#cursorIndex];
    let active;
    rows.forEach((row, offset) => {
      const element = this.#elements.get(row.key) ?? this.#create(row.key);
      // A screen reader follows the document's order.
      if (parent.children[offset] !== element)
        parent.insertBefore(element, parent.children[offset]);
      element.style.setProperty("--index", first + offset);
      if (element.classList.toggle("cursor", first + offset === cursor)) active = element.id;
      drawRow(element, row, scene);
    });
    setAttribute(this.#box, "aria-activedescendant", active);
  }

  #create(key) {
    const element = fromTemplate("row");
    element.id = `row-${this.#serial++}`;
    element.onclick = () => this.#activate(this.#rows.find((row) => row.key === key));
    this.#elements.set(key, element);
    return element;
  }

  #activate(row) {
    if (!row) return; // It was removed since it was drawn.
    this.#cursor = row.key;
    if (row.folder) this.on.toggle(row.folder, !row.open);
    else this.on.choose(row.stream);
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
      ArrowRight: () => row.folder && (row.open ? this.#moveTo(index + 1) : this.#activate(row)),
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

function drawRow(element, { label, depth, stream, folder, open }, scene) {
  const [name, value, spark, age, rate] = element.children;
  const { now, away } = scene;
  const old = Boolean(stream) && (away || !scene.streams.isHeard(stream));
  const { byteRate } = stream ?? folder;
  element.style.setProperty("--depth", depth);
  element.classList.toggle("old", old);
  setAttribute(element, "aria-level", depth + 1);
  setAttribute(element, "aria-expanded", open);
  setAttribute(element, "aria-selected", stream && stream.name === scene.chosen);
  setName(name, label, stream?.name ?? folder.path);
  setText(rate, old && !away ? "link down" : byteRate && !away ? format.byteRate(byteRate) : "");
  if (folder) return setText(value, format.plural(folder.count, "stream"));

  const preview = scene.values.preview(stream);
  setText(value, previewText(preview?.value));
  setText(age, format.time(stream.age(now, preview?.sample)));
  // A stream that has not moved would show only a slope, which says no more than its age.
  const points = stream.latest.last > now - SPAN ? corners(stream, now, SPAN, SPAN / 50) : [];
  const box = { now, span: SPAN, top: 1.05 * highest(points), width: 100, height: 20 };
  setAttribute(spark.firstElementChild, "d", path(points, box));
}
