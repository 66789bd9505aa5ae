// One stream: the samples of its counts, and the rates that they give.

export const HISTORY = 60; // seconds of samples that are kept
const RARE = 2.5; // seconds between values from which each is spread over the gap before it
const OVERDUE = 2; // gaps without a value, after which a rare stream has stopped
const NO_COUNTS = { updates: 0, bytes: 0 };

/** A sender that subscribes may send and receive the same name. */
export const keyOf = (name, back) => (back ? "<" : ">") + name;

/** Drops the samples that no span needs. The last one before the span stays, as its start. */
export function trim(samples, before) {
  while (samples.length > 1 && samples[1].at < before) samples.shift();
}

export class Stream {
  samples = [];
  byteRate = 0;
  updateRate = 0;
  /** The counts from which its first rates are measured, and when they were `seen`. */
  #start;
  /** The first sample with its newest delivery. */
  #delivered;
  /** While it is rare: its rates, which hold `until` it is overdue. */
  #spread = null;

  /** `absent` is the last time at which the page saw that there was no such stream, if any. */
  constructor(name, back, absent) {
    Object.assign(this, { name, back, key: keyOf(name, back), folded: name.toLowerCase() });
    if (absent !== undefined) this.#start = { ...NO_COUNTS, seen: absent };
  }

  /** It is another object whenever the value may have changed. */
  get latest() {
    return this.samples.at(-1);
  }

  /** Whether it is of a kind that gets new values, unlike a setting or a queue's events. */
  get shouldMove() {
    return !this.queued && this.latest.deliveries !== 1;
  }

  /** `spread` is the daemon's figure over the stream's whole life, for want of two deliveries. */
  add(sample, spread) {
    // The counts start again when a removed stream returns.
    if (sample.bytes < this.latest?.bytes) {
      [this.samples, this.#delivered] = [[], undefined];
      this.#start = { ...NO_COUNTS, seen: sample.looked };
    }
    const before = this.#delivered;
    if (!before?.deliveries) {
      [this.#delivered, this.#spread] = [sample, spread];
    } else if (sample.deliveries > before.deliveries) {
      const span = sample.last - before.last;
      const gap = span / (sample.deliveries - before.deliveries);
      const byteRate = (sample.bytes - before.bytes) / span;
      const rates = { byteRate, updateRate: 1 / gap, until: sample.last + OVERDUE * gap };
      [this.#delivered, this.#spread] = [sample, gap >= RARE ? rates : null];
    }
    this.#start ??= sample;
    this.samples.push(sample);
    trim(this.samples, sample.seen - HISTORY);
  }

  /** Sets the rates, between the answers at `from` and at `now`. False if they stay 0 from now. */
  measure(from, now) {
    const start = this.samples.findLast((sample) => sample.seen <= from) ?? this.#start;
    const span = now - Math.max(from, start.seen);
    const spread = now < this.#spread?.until ? this.#spread : null;
    this.byteRate = spread?.byteRate ?? (span && (this.latest.bytes - start.bytes) / span);
    this.updateRate = spread?.updateRate ?? (span && (this.latest.updates - start.updates) / span);
    return spread !== null || this.latest.seen > from;
  }

  /** The age of the value that it had at `sample`. */
  age(now, sample = this.latest) {
    return sample.age + Math.max(now - sample.at, 0);
  }
}
