// One row of the list of streams: a stream, or a folder of them.

import { setAttribute, setName, setSplit, setText } from "./dom.js";
import * as format from "./format.js";
import { corners, highest, path } from "./sawtooth.js";
import { previewText } from "./value.js";

const SPAN = 30; // seconds in a row's sawtooth

const bytes = (rate) => (rate >= 0.5 ? format.byteRate(rate) : "");

export function drawRow(element, row, scene) {
  const { label, depth, stream, folder, open } = row;
  // In the tree, the folders above a row say whose it is.
  const telling = label === stream?.name ? scene.streams.senders.telling(stream) : null;
  element.style.setProperty("--depth", depth);
  setAttribute(element, "aria-level", depth + 1);
  setAttribute(element, "aria-expanded", open);
  setAttribute(element, "aria-selected", stream && stream === scene.stream);
  setAttribute(element, "data-way", row.way);
  setName(element.firstElementChild, label, stream?.name ?? folder.path, telling);
  if (folder) drawFolder(element, folder, scene);
  else drawStream(element, stream, scene);
}

function drawFolder(element, { count, unheard, byteRate }, { away }) {
  const [, value, , age, rate] = element.children;
  element.classList.toggle("old", away || unheard > 0);
  setText(value, format.plural(count, "stream"));
  const down = unheard === count ? "down" : `${format.count(unheard)} down`;
  setText(age, unheard && !away ? down : "");
  setText(rate, away || unheard === count ? "" : bytes(byteRate));
}

function drawStream(element, stream, { streams, values, now, away }) {
  const [, value, spark, age, rate] = element.children;
  const unheard = !streams.isHeard(stream);
  const preview = values.preview(stream);
  element.classList.toggle("old", away || unheard);
  setText(value, previewText(preview?.value));
  const seen = preview?.sample.deliveries ? preview.sample : stream.latest;
  setText(age, seen.deliveries ? format.time(stream.age(now, seen)) : "not there");
  drawParts(age, !away && !unheard && isUsual(stream, now) ? stream.parts : undefined);
  setText(rate, away ? "" : unheard ? "link down" : bytes(stream.byteRate));
  // A stream that has not moved would show only a slope, which says no more than its age.
  const points = stream.latest.last > now - SPAN ? corners(stream, now, SPAN, SPAN / 50) : [];
  const box = { now, span: SPAN, top: 1.05 * highest(points), width: 100, height: 20 };
  setAttribute(spark.firstElementChild, "d", path(points, box));
}

/** The parts came with its last update, and say nothing of a silence since. */
const isUsual = ({ parts, latest }, now) =>
  parts && now - latest.at < 1 + 4 * (parts[0] + parts[1]);

function drawParts(age, parts) {
  const [source, link] = parts?.map(format.time) ?? [];
  setAttribute(
    age,
    "title",
    parts && `On average, ${source} from the source and ${link} from the link`,
  );
  if (age.classList.toggle("split", Boolean(parts))) setSplit(age, parts);
}
