// Turns the streams into the list's rows: a tree of their names, or a ranking.

import { keyOf } from "./stream.js";

const ALL_OPEN = 200; // streams up to which the tree starts with every folder open
const collator = new Intl.Collator("en", { numeric: true });

const birth = ({ latest }) => latest.at - latest.age;
const ORDERS = {
  busiest: (a, b) => b.byteRate - a.byteRate,
  // A setting that was published once is the oldest of all, and no news.
  stalest: (a, b) => b.shouldMove - a.shouldMove || birth(a) - birth(b),
};

class Folder {
  folders = new Map();
  streams = [];
  count = 0;
  byteRate = 0;
  /** How many of its streams have no link. */
  unheard = 0;
  #children = null;

  constructor(path, parent, back) {
    Object.assign(this, { path, parent, back, key: `/${keyOf(path, back)}` });
  }

  /** Folders first. One that holds a single thing is skipped, and lends that its name. */
  get children() {
    if (!this.#children) {
      const all = [...[...this.folders.values()].map((each) => each.#collapsed()), ...this.streams];
      const name = (child) => (child.path ?? child.name).slice(this.path.length);
      const isStream = (child) => !(child instanceof Folder);
      this.#children = all.map((child) => ({ child, label: name(child) }));
      this.#children.sort(
        (a, b) => isStream(a.child) - isStream(b.child) || collator.compare(a.label, b.label),
      );
    }
    return this.#children;
  }

  #collapsed() {
    if (this.folders.size + this.streams.length > 1) return this;
    return this.streams[0] ?? this.folders.values().next().value.#collapsed();
  }
}

export class Tree {
  /** What the user chose, by a folder's key. A search has choices of its own. */
  #open = new Map();
  #openInSearch = new Map();
  #built = {};

  /** A ranking's order is `steady`'s to hold. */
  constructor(steady) {
    this.steady = steady;
  }

  #build(streams, query, sender) {
    const words = query.toLowerCase().split(/\s+/).filter(Boolean);
    const found = [...streams.byKey.values()].filter(
      ({ folded, origin }) =>
        (sender === null || origin === sender) && words.every((word) => folded.includes(word)),
    );
    const roots = [new Folder("", null, false), new Folder("", null, true)];
    const homes = new Map();
    for (const stream of found) {
      let folder = roots[Number(stream.back)];
      folder.count += 1;
      for (const part of stream.name.split("/").slice(0, -1)) {
        if (!folder.folders.has(part)) {
          folder.folders.set(part, new Folder(`${folder.path}${part}/`, folder, stream.back));
        }
        folder = folder.folders.get(part);
        folder.count += 1;
      }
      folder.streams.push(stream);
      homes.set(stream, folder);
    }
    if (query !== this.#built.query) this.#openInSearch.clear();
    const { edition } = streams;
    this.#built = { edition, query, sender, found, roots, homes, marked: new Set() };
  }

  get found() {
    return this.#built.found.length;
  }

  get #choices() {
    return this.#built.query ? this.#openInSearch : this.#open;
  }

  setOpen(folder, open) {
    this.#choices.set(folder.key, open);
  }

  /** Opens the folders that hold it. */
  reveal(stream) {
    for (let folder = this.#built.homes.get(stream); folder; folder = folder.parent)
      this.setOpen(folder, true);
  }

  /** Each row has a `key`, a `label`, a `depth`, and a `stream` or a `folder`. With a `sender`'s
   * id, they are of its streams alone. */
  rows(streams, { query, sender, order }) {
    const built = this.#built;
    if (streams.edition !== built.edition || query !== built.query || sender !== built.sender) {
      this.#build(streams, query, sender);
    }
    if (order !== "tree") {
      const rows = this.#built.found.map((stream) => {
        return { key: stream.key, label: stream.name, depth: 0, stream, way: streams.way(stream) };
      });
      return this.steady.sort(rows, (a, b) => ORDERS[order](a.stream, b.stream));
    }
    this.#sum(streams);
    const { roots } = this.#built;
    if (!streams.daemon?.way_back) return this.#walk(roots[0], 0, []);
    return roots.flatMap((folder) => {
      const open = this.#choices.get(folder.key) ?? true;
      const rows = [{ key: folder.key, label: streams.way(folder), depth: 0, folder, open }];
      return open ? this.#walk(folder, 1, rows) : rows;
    });
  }

  #sum(streams) {
    const { marked, homes, found } = this.#built;
    for (const folder of marked) folder.byteRate = folder.unheard = 0;
    marked.clear();
    const add = (stream, figure, amount) => {
      for (let folder = homes.get(stream); folder; folder = folder.parent) {
        folder[figure] += amount;
        marked.add(folder);
      }
    };
    for (const stream of streams.active) add(stream, "byteRate", stream.byteRate);
    for (const stream of found) if (!streams.isHeard(stream)) add(stream, "unheard", 1);
  }

  #walk(parent, depth, rows) {
    const usual =
      Boolean(this.#built.query) || this.found <= ALL_OPEN || parent.children.length === 1;
    for (const { child, label } of parent.children) {
      if (child instanceof Folder) {
        const open = this.#choices.get(child.key) ?? usual;
        rows.push({ key: child.key, label, depth, folder: child, open });
        if (open) this.#walk(child, depth + 1, rows);
      } else {
        rows.push({ key: child.key, label, depth, stream: child });
      }
    }
    return rows;
  }
}
