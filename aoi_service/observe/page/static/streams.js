// What the page knows of the daemon, from one answer after another. Times are on the daemon's clock.

import { Senders } from "./senders.js";
import { Stream, keyOf, trim } from "./stream.js";

const RATE_SPAN = 10; // seconds over which rates are measured, at the least

const keyOfRow = ([name, back]) => keyOf(name, back);

export class Streams {
  byKey = new Map();
  senders = new Senders();
  /** The streams that have rates. */
  active = new Set();
  /** Counts the changes to the set of names, and to whose they are. */
  edition = 0;
  /** The last answer. */
  daemon = null;
  /** The keys of the streams whose sender is heard, but not on a link that carries them. */
  #stranded = new Set();
  #totals = [];

  /** Whether this answer and those before it are all that there is to know. Removals are not
   * reported: they show as a surplus of names. */
  canTake(answer) {
    const added = answer.streams.filter((row) => !this.byKey.has(keyOfRow(row))).length;
    return answer.run === this.daemon?.run && this.byKey.size + added === answer.count;
  }

  /** A `whole` answer has every stream. A `resumed` one follows a time in which nobody looked. */
  take(answer, { whole, resumed }) {
    if (answer.run !== this.daemon?.run) {
      if (this.daemon) this.senders.restart();
      this.#keepOnly(new Set());
      [this.#totals, this.daemon] = [[], null];
    } else if (whole) {
      this.#keepOnly(new Set(answer.streams.map(keyOfRow)));
    }
    for (const row of answer.streams) this.#add(row, answer.now, resumed);
    const chosen = answer.chosen && this.byKey.get(keyOfRow(answer.chosen));
    if (chosen) chosen.parts = answer.chosen[2];
    this.senders.take(answer.senders);
    this.#stranded = new Set(answer.stranded.map(keyOfRow));
    this.daemon = { ...answer, at: answer.now, streams: null, senders: null, stranded: null };
    this.#totals.push(this.daemon);
    trim(this.#totals, answer.now - RATE_SPAN);
    for (const stream of this.active) {
      if (!stream.measure(this.#totals[0].at, answer.now)) this.active.delete(stream);
    }
  }

  #keepOnly(keys) {
    for (const [key, stream] of this.byKey) {
      if (keys.has(key)) continue;
      this.byKey.delete(key);
      this.active.delete(stream);
    }
    this.edition += 1;
  }

  #add(row, now, resumed) {
    const [name, back, origin, at, age, last, born, deliveries, peakSum, updates, bytes] = row;
    let stream = this.byKey.get(keyOfRow(row));
    if (!stream) {
      stream = new Stream(name, Boolean(back), this.daemon?.now);
      this.byKey.set(stream.key, stream);
    }
    if (stream.origin !== origin) this.edition += 1;
    const { queued, skipped, expires = null, spread, parts } = row.at(-1);
    Object.assign(stream, { origin, queued, skipped, expires, parts });
    const times = { at, seen: now, looked: this.daemon?.now ?? now, resumed, age, last, born };
    const rare = spread && { byteRate: spread[0], updateRate: spread[1], until: spread[2] };
    stream.add({ ...times, deliveries, peakSum, updates, bytes }, rare);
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

  /** Whether this daemon sends it, so that its age is an estimate of the far end's. */
  isSent(stream) {
    return this.daemon.role === "sender" && !stream.back;
  }

  /** Its direction in a word, if this daemon has streams in both. */
  way({ back }) {
    return this.daemon?.way_back && (back ? "Received" : "Sent");
  }

  isHeard(stream) {
    return Boolean(this.senders.of(stream)?.up) && !this.#stranded.has(stream.key);
  }
}
