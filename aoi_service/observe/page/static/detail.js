// The chosen stream: its figures, its sawtooth and its whole value.

import { byId, setAttribute, setSplit, setText } from "./dom.js";
import { tone } from "./fleet.js";
import * as format from "./format.js";
import { corners, highest, mean, path, under } from "./sawtooth.js";
import { HISTORY } from "./stream.js";
import { note } from "./value.js";

const [WIDTH, HEIGHT] = [400, 100]; // the chart's viewBox
const SPANS = [2, 5, 10, 30, HISTORY]; // seconds
const TEETH = 15; // The span is the shortest that shows this many.
const BEHIND = 2; // seconds by which the value shown may lag before that is pointed out
const AWAY = "The daemon does not answer. This is the last that it said.";
const UNHEARD = "Its link is down. This is the last value that arrived.";
const UNSENT = "Its link is down. The receiver may not have this value.";
const LOADING = note("Value", "…");
const WITHHELD = note("Value", "The daemon withholds values from this page.");
const UNKEPT = note("Value", "A sender does not show the values of a queued stream.");
const ABSENT = note("Value", "This daemon has no such stream.");

export function drawDetail(scene) {
  const { streams, chosen, stream, now, away } = scene;
  const panel = byId("detail");
  panel.hidden = chosen === null;
  if (panel.hidden) return byId("zoom").close();
  const sends = Boolean(stream) && streams.isSent(stream);
  const unheard = Boolean(stream) && !streams.isHeard(stream);
  const warning = away ? AWAY : !unheard ? "" : sends ? UNSENT : UNHEARD;
  setText(byId("name"), format.printable(chosen.name));
  panel.classList.toggle("old", Boolean(warning));
  setText(byId("warning"), warning);
  setText(byId("traits"), stream ? traits(stream, now) : "");
  byId("facts").hidden = byId("ages").hidden = !stream;
  drawCause(stream && !away ? stream : null, streams);
  if (stream) drawFacts(stream, sends, scene);
  const { value, remark = "" } = stream ? current(stream, sends, scene) : { value: ABSENT };
  show(value, remark, warning);
}

function drawFacts(stream, sends, { streams, now, away }) {
  const known = !away && streams.hasRates;
  setText(byId("age-label"), sends ? "Far end's age" : "Age");
  setText(byId("age"), stream.latest.deliveries ? format.time(stream.age(now)) : "not there");
  setText(byId("rate"), format.rate(known ? stream.updateRate : null));
  setText(byId("bytes"), format.byteRate(known ? stream.byteRate : null));
  drawChart(stream, now);
}

/** Why it is as old as it is: its sender's verdict, and the parts of its mean age. */
function drawCause(stream, { senders }) {
  const sender = stream && senders.of(stream);
  const isIll = Boolean(sender) && ["down", "ill"].includes(tone(sender));
  setText(byId("verdict"), isIll ? format.printable(sender.verdict) : "");
  if (isIll) byId("verdict").dataset.state = tone(sender);
  const parts = stream?.parts;
  byId("parts").hidden = !parts;
  if (!parts) return;
  setSplit(byId("parts"), parts);
  setText(byId("source-age"), format.time(parts[0]));
  setText(byId("link-age"), format.time(parts[1]));
}

function current(stream, sends, { values, now }) {
  if (sends && stream.queued) return { value: UNKEPT };
  const whole = values.whole(stream);
  if (!whole) return { value: values.refusal ? WITHHELD : LOADING };
  const age = stream.age(now, whole.sample);
  const lags = age - stream.age(now) > BEHIND;
  return { ...whole, remark: lags ? ` · ${format.time(age)} old, a newer one is loading` : "" };
}

function traits({ queued, skipped, expires, latest }, now) {
  const found = [
    !latest.deliveries && "No value has reached the receiver yet.",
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
  byId("ages").hidden = !points.length;
  setAttribute(stroke, "d", line);
  setAttribute(area, "d", under(line, HEIGHT));
  setText(byId("top"), format.time(top));
  setText(byId("span"), `${span} s ago`);
  setText(byId("mean"), format.time(mean(points)));
}

/** To 1, 2 or 5 times a power of ten, so that the scale seldom moves. */
function roundUp(number) {
  const power = 10 ** Math.floor(Math.log10(number));
  return power * ([1, 2, 5].find((step) => step * power >= number) ?? 10);
}

/** While a picture is enlarged, it is shown there instead, and still says if it is old. */
function show({ caption, element }, remark, warning) {
  const [zoom, isPicture] = [byId("zoom"), element instanceof Image];
  if (!isPicture) zoom.close();
  const box = byId(zoom.open ? "large" : "value");
  const shown = box.firstElementChild;
  setText(byId("kind"), caption + remark);
  byId("enlarge").hidden = !isPicture;
  zoom.classList.toggle("old", Boolean(warning));
  if (zoom.open) {
    setText(byId("zoom-name"), `${byId("name").textContent} · ${byId("age").textContent}${remark}`);
    setText(byId("zoom-warning"), warning);
  }
  // An equal value stays in place, so that it can be selected and copied.
  if (shown !== element && !shown?.isEqualNode(element)) box.replaceChildren(element);
}
