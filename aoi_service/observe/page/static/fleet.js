// The list of senders, each with its verdict, and the news of a restart.

import { byId, setAttribute, setName, setText } from "./dom.js";
import * as format from "./format.js";
import { List } from "./list.js";
import { Steady } from "./steady.js";

const FEW = 3; // senders that need no column of their own
const NAMED = 5; // missing senders that the news of a restart names
const TONES = { ok: "up", down: "down", left: "idle", unknown: "idle" };

/** How a sender's state is coloured. One that is heard and has some ill is a warning. */
export const tone = ({ state }) => TONES[state] ?? "ill";

export class Fleet {
  #steady = new Steady(byId("senders"));
  #list;

  /** `on` has `activate(row)` and `move()`, as a list's has. */
  constructor(on) {
    this.#list = new List(byId("senders"), "sender", { ...on, draw: drawSender });
  }

  arrange(senders) {
    const rows = senders.all.map((sender, rank) => ({ key: sender.id, sender, rank }));
    this.#list.setRows(this.#steady.sort(rows, (a, b) => a.rank - b.rank));
    const unwell = rows.filter(({ sender }) => ["down", "ill"].includes(tone(sender))).length;
    const count = format.count(rows.length);
    const note = unwell ? `${format.count(unwell)} of ${count} in trouble` : count;
    setText(byId("senders-note"), rows.length ? note : "none yet");
    setAttribute(byId("senders-note"), "class", unwell ? "bad" : "muted");
    document.querySelector("main").classList.toggle("fleet", rows.length > FEW);
  }

  draw(scene) {
    this.#list.draw(scene);
    drawRestart(scene);
  }
}

function drawSender(element, { sender }, { streams, away, sender: chosen }) {
  const [name, age, verdict] = element.children;
  setAttribute(element, "aria-selected", sender.id === chosen);
  const label = sender.name || "A sender with no streams";
  setName(name, label, label, streams.senders.differing(sender.name));
  setText(age, away || !sender.up || sender.age == null ? "" : format.time(sender.age));
  verdict.dataset.state = away ? "idle" : tone(sender);
  setText(verdict, away ? "unknown" : format.printable(sender.verdict));
  setAttribute(verdict, "title", verdict.textContent);
}

function drawRestart({ streams: { senders }, now }) {
  byId("restart").hidden = !senders.restarted;
  if (!senders.restarted) return;
  const { missing } = senders;
  const names = missing.slice(0, NAMED).map(({ name }) => format.printable(name));
  const more = missing.length > NAMED ? ` and ${format.count(missing.length - NAMED)} more` : "";
  const absent = missing.length ? ` Not back since: ${names.join(", ")}${more}.` : "";
  byId("restart").classList.toggle("bad", missing.length > 0);
  setText(byId("restart-text"), `The daemon restarted ${format.time(now)} ago.${absent}`);
}
