// Keeps asking the daemon, and knows whether its last answer is still current.

import { chosen } from "./address.js";
import { getState } from "./api.js";

const PERIOD = 0.5; // seconds between requests, at the least
const REST = 10; // times as long as an answer took to make, so that a page takes a tenth of a core
const GRACE = 2.5; // seconds by which an answer may be late before the daemon counts as away
const TOGETHER = 0.2; // seconds for which an answer waits for its values, to be drawn with them

/** Both clocks, since one may stop while the device sleeps and the other may be set back. */
const mark = () => [performance.now(), Date.now()];
const since = ([steady, wall]) => Math.max(performance.now() - steady, Date.now() - wall) / 1000;
const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

export class Poller {
  period = PERIOD;
  failed = false;
  #asked = null;
  /** When the request that is still unanswered was made. */
  #pending = null;
  /** Seconds that the last two answers took to come. The lesser is not a hang's. */
  #delays = [];
  #wake = () => {};

  /** `settle` gets what else a new answer calls for. `draw` follows it, or a failure. */
  constructor(streams, settle, draw) {
    Object.assign(this, { streams, settle, draw });
    document.addEventListener("visibilitychange", () => this.#wake());
  }

  /** Seconds since the last answer was asked for. */
  get silence() {
    return this.#asked ? since(this.#asked) : Infinity;
  }

  /** A slow path to the daemon is not its absence, so lateness counts from the usual delay. */
  get away() {
    const usual = Math.min(...this.#delays);
    return this.failed || (this.#pending !== null && since(this.#pending) > 2 * usual + GRACE);
  }

  get isCounting() {
    return this.failed || this.silence > 2 * PERIOD;
  }

  /** The daemon's time. Once an answer is no longer new, ages count on from it. */
  get now() {
    return this.streams.daemon.now + (this.isCounting ? this.silence : 0);
  }

  async run() {
    for (;;) {
      const began = mark();
      if (!document.hidden) await this.#poll(began);
      await new Promise((resolve) => {
        this.#wake = resolve;
        sleep(this.period - since(began)).then(resolve);
      });
    }
  }

  async #poll(began) {
    const { streams } = this;
    try {
      const resumed = this.silence > this.period + (this.#delays.at(-1) ?? 0) + GRACE;
      let answer = streams.daemon && (await this.#ask(streams.daemon.now));
      const whole = !answer || !streams.canTake(answer);
      if (whole) answer = await this.#ask();
      const restarted = answer.run !== streams.daemon?.run;
      streams.take(answer, { whole, resumed });
      [this.#asked, this.failed] = [began, false];
      this.period = Math.max(PERIOD, REST * answer.took);
      await Promise.race([this.settle(restarted), sleep(TOGETHER)]);
    } catch (error) {
      console.info("no answer from the daemon:", error);
      [this.failed, this.period] = [true, PERIOD];
    }
    queueMicrotask(this.draw);
  }

  async #ask(after) {
    this.#pending = mark();
    try {
      const answer = await getState(after, chosen());
      this.#delays = [...this.#delays.slice(-1), since(this.#pending)];
      return answer;
    } finally {
      this.#pending = null;
    }
  }
}
