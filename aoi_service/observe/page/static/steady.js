// Keeps a ranking still while someone aims at it, so that a click opens what it was meant to.

const PERIOD = 2000; // ms between changes of order, at the least: a finger gives no warning
const ABANDONED = 60_000; // ms after which a pointer that has not moved holds nothing

export class Steady {
  #places = new Map();
  #ranked = -Infinity;
  #used = -Infinity;
  #element;

  constructor(element) {
    this.#element = element;
    const use = (event) => {
      if (event.pointerType !== "touch") this.#used = performance.now();
    };
    for (const type of ["pointermove", "wheel", "keyup"])
      element.addEventListener(type, use, { passive: true });
    element.addEventListener("pointerdown", () => (this.#ranked = performance.now()));
  }

  get isHeld() {
    const aimed = this.#element.matches(":hover, :focus-visible, :has(:focus-visible)");
    return aimed && performance.now() - this.#used < ABANDONED;
  }

  /** The next order is taken at once, as when the user has asked for another. */
  reset() {
    this.#places.clear();
  }

  /** Sorts `items`, which each have a `key`. While it holds, new ones go last. */
  sort(items, compare) {
    const places = this.#places;
    const holds = places.size && (this.isHeld || performance.now() - this.#ranked < PERIOD);
    const place = (item) => places.get(item.key) ?? places.size;
    items.sort(holds ? (a, b) => place(a) - place(b) || compare(a, b) : compare);
    if (!holds) this.#ranked = performance.now();
    this.#places = new Map(items.map((item, index) => [item.key, index]));
    return items;
  }
}
