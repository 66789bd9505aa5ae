// What the page knows of the daemon, from one answer after another. Times are on the daemon's clock.

export const HISTORY = 60; // seconds of samples that are kept
const RATE_SPAN = 10; // seconds over which rates are measured, at the least

/** Drops the samples that no span needs. The last one before the span stays, as its start. */
function trim(samples, before) {
  while (samples.length > 1 && samples[1].at < before) samples.shift();
}

class Stream {
  samples = [];
  byteRate = 0;
  updateRate = 0;

  constructor(name) {
    this.name = name;
    this.folded = name.toLowerCase();
  }

  /** It is another object whenever the value may have changed. */
  get latest() {
    return this.samples.at(-1);
  }

  /** Sets the rates, between the answers at `from` and at `now`. */
  measure(from, now) {
    const start = this.samples.findLast((sample) => sample.seen <= from) ?? this.samples[0];
    const span = now - Math.max(from, start.seen);
    this.byteRate = span && (this.latest.bytes - start.bytes) / span;
    this.updateRate = span && (this.latest.updates - start.updates) / span;
  }

  /** The age of the value that it had at `sample`. */
  age(now, sample = this.latest) {
    return sample.age + Math.max(now - sample.at, 0);
  }
}

export class Streams {
  byName = new Map();
  /** Each sender's link: `up`, and the seconds for which it has been `silent`. */
  origins = new Map();
  /** The streams that have rates. */
  active = new Set();
  /** Counts the changes to the set of names. */
  edition = 0;
  /** The last answer. */
  daemon = null;
  #totals = [];

  /** Whether this answer and those before it are all that there is to know. Removals are not
   * reported: they show as a surplus of names. */
  canTake(answer) {
    const added = answer.streams.filter(([name]) => !this.byName.has(name)).length;
    return answer.run === this.daemon?.run && this.byName.size + added === answer.count;
  }

  /** A `whole` answer has every stream. A `resumed` one follows a time in which nobody looked. */
  take(answer, { whole, resumed }) {
    if (answer.run !== this.daemon?.run) {
      this.#keepOnly(new Set());
      [this.#totals, this.daemon] = [[], null];
    } else if (whole) {
      this.#keepOnly(new Set(answer.streams.map(([name]) => name)));
    }
    for (const row of answer.streams) this.#add(row, answer.now, resumed);
    this.origins.clear();
    for (const [id, up, silent] of answer.origins) {
      const other = this.origins.get(id); // A sender that reconnects is there twice for a while.
      if (!other || silent < other.silent) this.origins.set(id, { up: Boolean(up), silent });
    }
    this.daemon = { ...answer, at: answer.now, streams: null, origins: null };
    this.#totals.push(this.daemon);
    trim(this.#totals, answer.now - RATE_SPAN);
    const from = this.#totals[0].at;
    for (const stream of this.active) {
      stream.measure(from, answer.now);
      if (stream.latest.seen <= from) this.active.delete(stream);
    }
  }

  #keepOnly(names) {
    for (const [name, stream] of this.byName) {
      if (names.has(name)) continue;
      this.byName.delete(name);
      this.active.delete(stream);
    }
    this.edition += 1;
  }

  #add(row, now, resumed) {
    const [name, origin, at, age, last, born, deliveries, peakSum, updates, bytes, ...more] = row;
    let stream = this.byName.get(name);
    if (!stream) {
      this.byName.set(name, (stream = new Stream(name)));
      this.edition += 1;
    }
    // The counts start again when a removed stream returns.
    if (resumed || updates < stream.latest?.updates) stream.samples = [];
    const looked = this.daemon?.now ?? now;
    stream.origin = origin;
    [stream.queued, stream.skipped, stream.expires] = more;
    stream.samples.push({
      at,
      seen: now,
      looked,
      age,
      last,
      born,
      deliveries,
      peakSum,
      updates,
      bytes,
    });
    trim(stream.samples, now - HISTORY);
    this.active.add(stream);
  }

  /** A rate takes two answers. */
  get hasRates() {
    return this.daemon.at > this.#totals[0].at;
  }

  /** The growth a second of one of the daemon's own counts. */
  rate(read) {
    const [first, last] = [this.#totals[0], this.daemon];
    return this.hasRates ? (read(last) - read(first)) / (last.at - first.at) : null;
  }

  isHeard(stream) {
    return this.origins.get(stream.origin)?.up ?? false;
  }
}
