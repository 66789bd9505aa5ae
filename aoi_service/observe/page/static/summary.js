// The daemon as a whole: the tiles, its pacing, its subscribers, and its busiest streams.

import { byId, fill, setAttribute, setName, setText } from "./dom.js";
import * as format from "./format.js";
import { Steady } from "./steady.js";

const BUSIEST = 6;

const steady = new Steady(byId("shares"));
let listed = [];

export function drawSummary(streams, choose) {
  const { daemon } = streams;
  const active = [...streams.active];
  const total = (read) => active.reduce((sum, stream) => sum + read(stream), 0);
  const both = (count) => (each) => each[count] + (each.way_back?.[count] ?? 0);
  const sent = format.byteRate(streams.rate(both("bytes_sent")));
  const received = format.byteRate(streams.rate(both("bytes_received")));
  const sends = daemon.role === "sender";
  setText(byId("role"), daemon.role);
  setText(byId("count"), format.count(daemon.count));
  setText(byId("moving"), `${format.count(both("moving")(daemon))} moving`);
  setText(byId("mean-age"), format.time(daemon.weighted_mean_age));
  const back =
    daemon.way_back && `sent, ${format.time(daemon.way_back.weighted_mean_age)} received`;
  setText(byId("age-back"), back ?? "");
  const updates = streams.hasRates ? total((stream) => stream.updateRate) : null;
  setText(byId("updates"), format.rate(updates));
  setText(byId("traffic"), sends ? sent : received);
  setText(byId("back"), sends ? `out, ${received} in` : `in, ${sent} out`);
  drawPacing(daemon);
  drawSubscribers(streams);
  drawShares(
    streams,
    total((stream) => stream.byteRate),
    choose,
  );
}

function drawShares(streams, bytes, choose) {
  // One that has just gone quiet keeps its row while the order holds.
  const busy = new Set([...streams.active].filter((stream) => stream.byteRate >= 0.5));
  for (const stream of steady.isHeld ? listed : []) busy.add(stream);
  listed = steady.sort([...busy], (a, b) => b.byteRate - a.byteRate).slice(0, BUSIEST);
  setText(byId("shares-note"), streams.hasRates && !busy.size ? "none lately" : "");
  fill(byId("shares"), "share", listed, ({ firstElementChild: button }, stream) => {
    const [name, rate, bar] = button.children;
    const share = stream.byteRate / (bytes || 1);
    setName(name, stream.name, stream.name, streams.senders.telling(stream));
    setAttribute(button, "data-way", streams.way(stream));
    setText(rate, `${format.byteRate(stream.byteRate)} · ${format.percent(share)}`);
    bar.style.setProperty("--share", `${100 * share}%`);
    button.onclick = () => choose(stream);
  });
}

function drawPacing({ role, rule_threshold: gamma, window }) {
  byId("pacing").hidden = role !== "sender";
  if (byId("pacing").hidden) return;
  setText(byId("gamma"), `γ ${format.time(gamma)}`);
  const packets = window !== null && format.plural(Math.ceil(window), "packet");
  setText(byId("window"), packets ? `window of ${packets}` : "no window");
}

function drawSubscribers(streams) {
  const { subscribers, subscriptions_refused: refused } = streams.daemon;
  byId("sharing").hidden = subscribers === undefined;
  if (byId("sharing").hidden) return;
  const sent = `${format.byteRate(streams.rate((each) => each.bytes_shared))} sent to them`;
  setText(byId("subscribers"), format.count(subscribers));
  setText(byId("shared"), refused ? `${sent} · ${format.count(refused)} turned away so far` : sent);
}
