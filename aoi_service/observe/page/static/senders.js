// The senders that the daemon knows, the worst first, and those that it knew before a restart.

const NOT_BACK = { state: "down", verdict: "not back since the restart", links: [] };

function sharedLength(a, b = "") {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length += 1;
  return length;
}

export class Senders {
  /** Whether the daemon has restarted while this page watched, until the user has seen that. */
  restarted = false;
  #byId = new Map();
  #missing = new Map();
  #names = null;

  take(senders) {
    this.#byId = new Map(senders.map((sender) => [sender.id, sender]));
    this.#names = null;
    for (const { name } of senders) this.#missing.delete(name);
  }

  /** A daemon that starts again forgets its senders, and would show a fleet with no faults. */
  restart() {
    this.restarted = true;
    for (const { id, name, state } of this.#byId.values()) {
      if (id && state !== "left") this.#missing.set(name, { ...NOT_BACK, id: `was ${name}`, name });
    }
  }

  dismiss() {
    this.restarted = false;
    this.#missing.clear();
  }

  get missing() {
    return [...this.#missing.values()];
  }

  get all() {
    return [...this.#missing.values(), ...this.#byId.values()];
  }

  get(id) {
    return this.#byId.get(id);
  }

  of(stream) {
    return this.#byId.get(stream.origin);
  }

  /** The index at which a stream's name first says whose it is. */
  telling(stream) {
    const own = this.of(stream)?.name;
    if (own === undefined || !stream.name.startsWith(`${own}/`)) return 0;
    return this.differing(own);
  }

  /** The same for a sender's own name: where it first differs from every other's. */
  differing(name) {
    if (!this.#names) {
      const all = this.all.map((sender) => sender.name).sort();
      const shared = (own, at) =>
        Math.max(sharedLength(own, all[at - 1]), sharedLength(own, all[at + 1]));
      this.#names = new Map(all.map((own, at) => [own, shared(own, at)]));
    }
    return this.#names.get(name) ?? 0;
  }
}
