// Turns the streams into the list's rows: a tree of their names, or a ranking.

const ALL_OPEN = 200; // streams up to which the tree starts with every folder open
const collator = new Intl.Collator("en", { numeric: true });

class Folder {
  folders = new Map();
  streams = [];
  count = 0;
  byteRate = 0;
  #children = null;

  constructor(path, parent) {
    this.path = path;
    this.parent = parent;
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
  /** What the user chose, by path. A search has choices of its own. */
  #open = new Map();
  #openInSearch = new Map();
  #built = {};

  #build(streams, query) {
    const words = query.toLowerCase().split(/\s+/).filter(Boolean);
    const found = [...streams.byName.values()].filter(({ folded }) =>
      words.every((word) => folded.includes(word)),
    );
    const root = new Folder("", null);
    const homes = new Map();
    for (const stream of found) {
      let folder = root;
      for (const part of stream.name.split("/").slice(0, -1)) {
        if (!folder.folders.has(part)) {
          folder.folders.set(part, new Folder(`${folder.path}${part}/`, folder));
        }
        folder = folder.folders.get(part);
        folder.count += 1;
      }
      folder.streams.push(stream);
      homes.set(stream, folder);
    }
    if (query !== this.#built.query) this.#openInSearch.clear();
    this.#built = { edition: streams.edition, query, found, root, homes, busy: new Set() };
  }

  get found() {
    return this.#built.found.length;
  }

  get #choices() {
    return this.#built.query ? this.#openInSearch : this.#open;
  }

  setOpen(folder, open) {
    this.#choices.set(folder.path, open);
  }

  /** Each row has a `key`, a `label`, a `depth`, and a `stream` or a `folder`. */
  rows(streams, query, order) {
    if (streams.edition !== this.#built.edition || query !== this.#built.query) {
      this.#build(streams, query);
    }
    if (order === "tree") {
      this.#sumRates(streams);
      return this.#walk(this.#built.root, 0, []);
    }
    const key =
      order === "busiest" ? (each) => -each.byteRate : ({ latest }) => latest.at - latest.age;
    return this.#built.found
      .map((stream) => ({
        key: `s${stream.name}`,
        label: stream.name,
        depth: 0,
        stream,
        rank: key(stream),
      }))
      .sort((a, b) => a.rank - b.rank);
  }

  #sumRates(streams) {
    const { busy, homes } = this.#built;
    for (const folder of busy) folder.byteRate = 0;
    busy.clear();
    for (const stream of streams.active) {
      for (let folder = homes.get(stream); folder; folder = folder.parent) {
        folder.byteRate += stream.byteRate;
        busy.add(folder);
      }
    }
  }

  #walk(parent, depth, rows) {
    const usual =
      Boolean(this.#built.query) || this.found <= ALL_OPEN || parent.children.length === 1;
    for (const { child, label } of parent.children) {
      if (child instanceof Folder) {
        const open = this.#choices.get(child.path) ?? usual;
        rows.push({ key: `f${child.path}`, label, depth, folder: child, open });
        if (open) this.#walk(child, depth + 1, rows);
      } else {
        rows.push({ key: `s${child.name}`, label, depth, stream: child });
      }
    }
    return rows;
  }
}
