// The numbers in the chosen stream's values, and the chart of one of them over time.

import { byId, fill, setAttribute, setText } from "./dom.js";
import * as format from "./format.js";

const [WIDTH, HEIGHT] = [400, 100]; // the chart's viewBox
const SPANS = [10, 30, 60, 300, 900]; // seconds. It is the shortest that holds every value seen.
const MOST_FIELDS = 200; // of one value, which can be charted
const DEEPEST = 16; // levels of a value in which they are looked for
const CLOCK = /(^|[._])(time|timestamp|stamp|seq|sec|nanosec)([._]|$)/i;

/** The finite numbers in a JSON text, by their paths. That of a bare number is "". */
export function numbersIn(text) {
  const found = new Map();
  const walk = (value, path, depth) => {
    if (Number.isFinite(value)) found.set(path, value);
    if (typeof value !== "object" || value === null || depth === DEEPEST) return;
    for (const [key, inner] of Object.entries(value)) {
      if (found.size === MOST_FIELDS) return;
      const step = Array.isArray(value) ? `[${key}]` : path ? `.${key}` : key;
      walk(inner, path + step, depth + 1);
    }
  };
  walk(JSON.parse(text), "", 0);
  return found;
}

export class NumberChart {
  #stream = null;
  /** Each value seen: when it was `born`, and its `numbers`. */
  #seen = [];
  /** A value may lack a field that the one before had, so these are the fields of any. */
  #fields = [];

  constructor(choose) {
    byId("field").addEventListener("change", (event) => choose(event.target.value));
  }

  /** `whole` is the newest value that has come, if any. `wanted` is the user's choice of field. */
  draw(stream, whole, wanted, now) {
    this.#note(stream, whole, now);
    const fields = this.#fields;
    byId("numbers").hidden = !fields.length;
    if (!fields.length) return;
    const usual = fields.find((each) => !CLOCK.test(each)) ?? fields[0];
    const field = fields.includes(wanted) ? wanted : usual;
    const select = byId("field");
    select.hidden = fields.length === 1 && !field;
    fill(select, "option", fields, (option, each) => {
      setAttribute(option, "value", each);
      setText(option, format.printable(each || "The value"));
    });
    if (select.value !== field) select.value = field;
    const having = this.#seen.filter(({ numbers }) => numbers.has(field));
    drawLine(
      having.map(({ born, numbers }) => [born, numbers.get(field)]),
      now,
    );
  }

  #note(stream, whole, now) {
    if (stream !== this.#stream) [this.#stream, this.#seen, this.#fields] = [stream, [], []];
    const [seen, numbers] = [this.#seen, whole?.value.numbers];
    if (numbers?.size && numbers !== seen.at(-1)?.numbers) {
      seen.push({ born: Math.max(whole.sample.born, seen.at(-1)?.born ?? -Infinity), numbers });
      this.#fields = [...new Set([...this.#fields, ...numbers.keys()])].slice(-MOST_FIELDS);
    }
    while (seen.length > 1 && seen[1].born < now - SPANS.at(-1)) seen.shift();
  }
}

/** A value stands until the next, so the line goes in steps. */
function drawLine(points, now) {
  const numbers = points.map(([, number]) => number);
  const [low, high] = [Math.min(...numbers), Math.max(...numbers)];
  const watched = now - (points[1] ?? [now])[0];
  const span = SPANS.find((each) => each >= watched) ?? SPANS.at(-1);
  const x = (time) => Math.max(WIDTH * (1 - (now - time) / span), 0).toFixed(1);
  // Halves, since the difference of two large numbers may not be finite.
  const share = (number) => (high > low ? (number / 2 - low / 2) / (high / 2 - low / 2) : 0.5);
  const y = (number) => (HEIGHT * (0.95 - 0.9 * share(number))).toFixed(1);
  const steps = points.map(([time, number], index) =>
    index ? `H${x(time)}V${y(number)}` : `M${x(time)} ${y(number)}`,
  );
  setAttribute(byId("number-line"), "d", steps.length ? `${steps.join("")}H${WIDTH}` : "");
  const range = high > low ? `${format.number(low)} to ${format.number(high)}` : format.number(low);
  setText(byId("range"), points.length ? range : "");
  setText(byId("number-span"), `${format.time(span)} ago`);
}
