// Keeps asking the daemon, and knows whether its last answer is still current.

import { getState } from "./api.js";

const PERIOD = 0.5; // seconds between requests, at the least
const REST = 10; // times as long as an answer took to make, so that a page takes a tenth of a core
const GRACE = 2; // seconds by which an answer may be late before the daemon counts as away

/** Both clocks, since one may stop while the device sleeps and the other may be set back. */
const mark = () => [performance.now(), Date.now()];
const since = ([steady, wall]) => Math.max(performance.now() - steady, Date.now() - wall) / 1000;

export class Poller {
  period = PERIOD;
  #asked = null;
  failed = false;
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

  get away() {
    return this.failed || this.silence > 2 * this.period + GRACE;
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
        setTimeout(resolve, 1000 * (this.period - since(began)));
      });
    }
  }

  async #poll(began) {
    const { streams } = this;
    try {
      const resumed = this.away;
      let answer = streams.daemon && (await getState(streams.daemon.now));
      const whole = !answer || !streams.canTake(answer);
      if (whole) answer = await getState();
      const restarted = answer.run !== streams.daemon?.run;
      streams.take(answer, { whole, resumed });
      [this.#asked, this.failed] = [began, false];
      this.period = Math.max(PERIOD, REST * answer.took);
      await this.settle(restarted);
    } catch (error) {
      console.info("no answer from the daemon:", error);
      [this.failed, this.period] = [true, PERIOD];
    }
    queueMicrotask(this.draw);
  }
}
