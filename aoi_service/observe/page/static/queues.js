// What waits in each queue, and the values that never reached a reader.

import { byId, fill, setName, setText } from "./dom.js";
import * as format from "./format.js";

const MOST = 6; // queues that are listed. Those that have waited longest come first.
const LOSSES = {
  skipped: "skipped for newer ones",
  expired: "expired",
  overflowed: "found a queue full",
  missed: "missed",
};

export function drawQueues({ queues = [], ...daemon }) {
  const losses = Object.entries(LOSSES)
    .filter(([key]) => daemon[key])
    .map(([key, words]) => `${format.count(daemon[key])} ${words}`);
  byId("delivery").hidden = !queues.length && !losses.length;
  setText(byId("losses"), losses.length ? `Values so far: ${losses.join(" · ")}` : "");
  const waiting = queues.reduce((sum, queue) => sum + queue.values, 0);
  setText(byId("waiting"), queues.length ? `${format.count(waiting)} waiting` : "");
  const longest = queues.toSorted((a, b) => b.oldest - a.oldest).slice(0, MOST);
  fill(byId("queues"), "queue", longest, ({ children: [name, about] }, queue) => {
    const backlog = `${format.plural(queue.values, "value")} · ${format.size(queue.bytes)}`;
    setName(name, queue.queue);
    setText(about, queue.values ? `${backlog} · oldest ${format.time(queue.oldest)}` : "empty");
  });
}
