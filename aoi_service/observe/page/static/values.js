// The values of the streams in view.
//
// Each is kept with the sample that was the latest when it was asked for. That gives the most that
// its age can be, so no value has to borrow the age of a newer one.

import { Refusal, getPreviews, getValue } from "./api.js";
import { prepare } from "./value.js";

export class Values {
  /** Why the daemon withholds values, if it does. */
  refusal = null;
  /** Whether the daemon has said if it gives values, since the token or the daemon changed. */
  #known = false;
  #previews = new WeakMap();
  #awaited = new WeakSet();
  #whole = null;
  #loading = null;

  /** Its `value` and `sample`, if it has come. So has `whole`. */
  preview(stream) {
    return this.#previews.get(stream);
  }

  whole(stream) {
    return this.#whole?.stream === stream ? this.#whole : undefined;
  }

  get isAsking() {
    return !this.#known;
  }

  /** Makes the next `loadPreviews` ask, even if no stream is in view. */
  askAgain() {
    this.#known = false;
  }

  /** Gets those that are missing or out of date. Throws if the daemon does not answer. */
  async loadPreviews(streams) {
    const isDue = (each) => this.preview(each)?.sample !== each.latest && !this.#awaited.has(each);
    const wanted = streams.filter(isDue);
    if (this.#known && (!wanted.length || this.refusal)) return;
    const samples = wanted.map((stream) => stream.latest);
    for (const stream of wanted) this.#awaited.add(stream);
    try {
      const values = await this.#unlessRefused(getPreviews(wanted));
      values?.forEach((value, at) =>
        this.#previews.set(wanted[at], { value, sample: samples[at] }),
      );
    } finally {
      for (const stream of wanted) this.#awaited.delete(stream);
    }
  }

  /** Likewise. A large value on a slow connection is finished before a newer one is asked for. */
  async loadWhole(stream) {
    const sample = stream?.latest;
    if (!stream || (this.#known && this.refusal) || this.#loading === stream) return;
    if (this.whole(stream)?.sample === sample) return;
    this.#loading = stream;
    try {
      const value = await this.#unlessRefused(getValue(stream).then(prepare));
      if (value && this.#loading === stream) this.#whole = { stream, sample, value };
    } finally {
      if (this.#loading === stream) this.#loading = null;
    }
  }

  async #unlessRefused(request) {
    try {
      const result = await request;
      [this.#known, this.refusal] = [true, null];
      return result;
    } catch (error) {
      if (!(error instanceof Refusal && [401, 403].includes(error.status))) throw error;
      [this.#known, this.refusal] = [true, error];
    }
  }
}
