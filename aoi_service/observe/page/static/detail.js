// The chosen stream: its figures, its sawtooth and its whole value.

import { byId, setAttribute, setText } from "./dom.js";
import * as format from "./format.js";
import { corners, highest, mean, path } from "./sawtooth.js";
import { HISTORY } from "./streams.js";
import { note } from "./value.js";

const [WIDTH, HEIGHT] = [400, 100]; // the chart's viewBox
const SPANS = [2, 5, 10, 30, HISTORY]; // seconds
const TEETH = 15; // The span is the shortest that shows this many.
const BEHIND = 2; // seconds by which the value shown may lag before that is pointed out
const AWAY = "The daemon does not answer. This is the last that it said.";
const UNHEARD = "Its link is down. This is the last value that arrived.";
const UNSENT = "The link is down. The receiver may not have this value.";
const LOADING = note("Value", "…");
const WITHHELD = note("Value", "The daemon withholds values from this page.");
const UNKEPT = note("Value", "A sender does not show the values of a queued stream.");
const ABSENT = note("Value", "This daemon has no such stream.");

export function drawDetail({ streams, values, chosen, now, away }) {
  const panel = byId("detail");
  panel.hidden = chosen === null;
  if (panel.hidden) return;
  const stream = streams.byName.get(chosen);
  const unheard = Boolean(stream) && !streams.isHeard(stream);
  setText(byId("name"), format.printable(chosen));
  panel.classList.toggle("old", away || unheard);
  byId("warning").hidden = !away && !unheard;
  const sends = streams.daemon.role === "sender";
  setText(byId("warning"), away ? AWAY : sends ? UNSENT : UNHEARD);
  byId("facts").hidden = byId("chart").parentElement.hidden = !stream;
  byId("traits").hidden = !stream || !traits(stream, now);
  if (!stream) return show(ABSENT);

  setText(byId("age-label"), sends ? "Far end's age" : "Age");
  setText(byId("age"), format.time(stream.age(now)));
  const known = !away && streams.hasRates;
  setText(byId("rate"), format.rate(known ? stream.updateRate : null));
  setText(byId("bytes"), format.byteRate(known ? stream.byteRate : null));
  setText(byId("traits"), traits(stream, now));
  drawChart(stream, now);
  if (sends && stream.queued) return show(UNKEPT);
  const whole = values.whole(stream);
  if (!whole) return show(values.refusal ? WITHHELD : LOADING);
  const age = stream.age(now, whole.sample);
  show(
    whole.value,
    age - stream.age(now) > BEHIND ? ` · ${format.time(age)} old, a newer one is loading` : "",
  );
}

function traits({ queued, skipped, expires }, now) {
  const found = [
    queued && "Queued: no value is skipped.",
    skipped && `${format.plural(skipped, "value")} skipped for newer ones.`,
    expires !== null && (now > expires ? "This value has expired." : "Its values expire."),
  ];
  return found.filter(Boolean).join(" ");
}

function drawChart(stream, now) {
  const span = SPANS.find((each) => each * stream.updateRate >= TEETH) ?? HISTORY;
  const points = corners(stream, now, span, (3 * span) / WIDTH);
  const top = roundUp(highest(points));
  const line = path(points, { now, span, top, width: WIDTH, height: HEIGHT });
  const [area, stroke] = byId("chart").children;
  setAttribute(stroke, "d", line);
  setAttribute(area, "d", line && `${line}V${HEIGHT}H${line.slice(1, line.indexOf(" "))}Z`);
  setText(byId("top"), format.time(top));
  setText(byId("span"), `${span} s ago`);
  setText(byId("mean"), format.time(mean(points)));
}

/** To 1, 2 or 5 times a power of ten, so that the scale seldom moves. */
function roundUp(number) {
  const power = 10 ** Math.floor(Math.log10(number));
  return power * ([1, 2, 5].find((step) => step * power >= number) ?? 10);
}

function show({ caption, element }, remark = "") {
  const [box, shown] = [byId("value"), byId("value").firstElementChild];
  setText(byId("kind"), caption + remark);
  // An equal value stays in place, so that it can be selected and copied.
  if (shown !== element && !shown?.isEqualNode(element)) box.replaceChildren(element);
}
