// A stream's age over time, from the samples of its counts.
//
// One delivery between two samples is drawn exactly. Several are spread evenly, at their exact
// mean delay: the daemon sums the peaks, and each peak is the delay before it plus the gap.
// Where several came while nobody looked, the line has a break.

const AFTER_BREAK = true; // a corner's third part

/** The corners [time, age] between two samples, with teeth no closer than `finest` seconds. */
function* between(before, after, finest) {
  const deliveries = after.deliveries - before.deliveries;
  if (deliveries <= 0) return;
  if (deliveries > 1 && after.resumed) {
    yield [before.born + before.age, before.age];
    return yield [after.last, after.last - after.born, AFTER_BREAK];
  }
  if (deliveries > 1) {
    const elapsed = after.last - before.last;
    const delays = after.peakSum - before.peakSum - elapsed - (before.last - before.born);
    const delay = Math.max(delays / (deliveries - 1), 0);
    // After a silence, they all came since the last look.
    const looked = after.looked - (after.at - after.last);
    const first = Math.min(Math.max(before.last + elapsed / deliveries, looked), after.last);
    const gap = (after.last - first) / (deliveries - 1);
    const teeth = Math.max(Math.min(deliveries - 1, Math.floor((after.last - first) / finest)), 1);
    yield [first, first - before.born];
    for (let tooth = 0; tooth < teeth; tooth++) {
      yield [first + ((after.last - first) * tooth) / teeth, delay];
      yield [first + ((after.last - first) * (tooth + 1)) / teeth, delay + gap];
    }
  } else {
    yield [after.last, after.last - before.born];
  }
  yield [after.last, after.last - after.born];
}

/** The corners of the last `span` seconds, as far as they are known. */
export function corners(stream, now, span, finest) {
  const samples = stream.samples.filter((sample) => sample.deliveries > 0);
  if (!samples.length) return [];
  const all = [[samples[0].last, samples[0].last - samples[0].born]];
  for (let index = 1; index < samples.length; index++) {
    all.push(...between(samples[index - 1], samples[index], finest));
  }
  all.push([stream.latest.born + stream.age(now), stream.age(now)]);
  const start = now - span;
  const inside = all.findIndex(([time]) => time >= start);
  if (inside <= 0) return inside ? [] : all;
  const [[early, low], [late, high, broken]] = all.slice(inside - 1, inside + 1);
  if (broken) return all.slice(inside);
  return [[start, low + ((high - low) * (start - early)) / (late - early)], ...all.slice(inside)];
}

export const highest = (points) => points.reduce((most, [, age]) => Math.max(most, age), 0.001);

/** The area under the corners, divided by their length. */
export function mean(points) {
  let [area, length] = [0, 0];
  for (let index = 1; index < points.length; index++) {
    const [[early, low], [late, high, broken]] = [points[index - 1], points[index]];
    if (broken) continue;
    area += ((late - early) * (low + high)) / 2;
    length += late - early;
  }
  return length > 0 ? area / length : null;
}

/** SVG path data, in a box whose right edge is `now` and whose top is the age `top`. */
export function path(points, { now, span, top, width, height }) {
  const place = ([time, age, broken], index) =>
    `${broken || !index ? "M" : "L"}${(width * (1 - (now - time) / span)).toFixed(1)} ` +
    (height * (1 - age / top)).toFixed(1);
  return points.map(place).join("");
}

/** The same for the area under a `path`. */
export const under = (line, height) =>
  line.replace(/M(\S+) [^M]*/g, (piece, left) => `${piece}V${height}H${left}Z`);
