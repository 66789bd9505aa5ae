// The values of the streams in view.
//
// Each is kept with the sample that was the latest when it was asked for. That gives the most that
// its age can be, so no value has to borrow the age of a newer one.

import { Refusal, getPreviews, getValue } from "./api.js";
import { prepare } from "./value.js";

export class Values {
  /** Why the daemon withholds values, if it does. */
  refusal = null;
  #previews = new WeakMap();
  #whole = null;
  #loading = null;

  /** Its `value` and `sample`, if it has come. So has `whole`. */
  preview(stream) {
    return this.#previews.get(stream);
  }

  whole(stream) {
    return this.#whole?.stream === stream ? this.#whole : undefined;
  }

  /** Gets those that are missing or out of date. Throws if the daemon does not answer. */
  async loadPreviews(streams) {
    const wanted = streams.filter((stream) => this.preview(stream)?.sample !== stream.latest);
    if (!wanted.length || this.refusal) return;
    const samples = wanted.map((stream) => stream.latest);
    const values = await this.#unlessRefused(getPreviews(wanted.map((stream) => stream.name)));
    values?.forEach((value, at) => this.#previews.set(wanted[at], { value, sample: samples[at] }));
  }

  /** Likewise. A large value on a slow connection is finished before a newer one is asked for. */
  async loadWhole(stream) {
    const sample = stream?.latest;
    if (!stream || this.refusal || this.#loading === stream) return;
    if (this.whole(stream)?.sample === sample) return;
    this.#loading = stream;
    try {
      const value = await this.#unlessRefused(getValue(stream.name).then(prepare));
      if (value && this.#loading === stream) this.#whole = { stream, sample, value };
    } finally {
      if (this.#loading === stream) this.#loading = null;
    }
  }

  async #unlessRefused(request) {
    try {
      return await request;
    } catch (error) {
      if (!(error instanceof Refusal && [401, 403].includes(error.status))) throw error;
      this.refusal = error;
    }
  }
}
