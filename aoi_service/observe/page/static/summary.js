// The daemon as a whole: the tiles, its pacing, its subscribers, and its busiest streams.

import { byId, fill, setName, setText } from "./dom.js";
import * as format from "./format.js";

const BUSIEST = 6;

export function drawSummary(streams, choose) {
  const { daemon } = streams;
  const active = [...streams.active];
  const total = (read) => active.reduce((sum, stream) => sum + read(stream), 0);
  const sent = format.byteRate(streams.rate((each) => each.bytes_sent));
  const received = format.byteRate(streams.rate((each) => each.bytes_received));
  const sends = daemon.role === "sender";
  setText(byId("role"), daemon.role);
  setText(byId("count"), format.count(daemon.count));
  setText(byId("moving"), `${format.count(daemon.moving)} moving`);
  setText(byId("mean-age"), format.time(daemon.weighted_mean_age));
  const updates = streams.hasRates ? total((stream) => stream.updateRate) : null;
  setText(byId("updates"), format.rate(updates));
  setText(byId("traffic"), sends ? sent : received);
  setText(byId("back"), sends ? `out, ${received} in` : `in, ${sent} out`);
  drawPacing(daemon);
  drawSubscribers(streams);

  const bytes = total((stream) => stream.byteRate);
  const busy = active
    .filter((stream) => stream.byteRate > 0)
    .sort((a, b) => b.byteRate - a.byteRate);
  const idle = streams.hasRates && !busy.length;
  setText(byId("shares-note"), idle ? "none in the last 10 s" : "last 10 s");
  fill(byId("shares"), "share", busy.slice(0, BUSIEST), ({ firstElementChild: button }, stream) => {
    const [name, rate, bar] = button.children;
    setName(name, stream.name);
    setText(
      rate,
      `${format.byteRate(stream.byteRate)} · ${format.percent(stream.byteRate / bytes)}`,
    );
    bar.style.setProperty("--share", `${(100 * stream.byteRate) / bytes}%`);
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
