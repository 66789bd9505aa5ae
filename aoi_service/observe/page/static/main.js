// Joins the parts: what the user does and what the daemon answers both end in `draw`.

import { hasToken, setToken } from "./api.js";
import { drawDetail } from "./detail.js";
import { byId, setText } from "./dom.js";
import * as format from "./format.js";
import { drawLinks } from "./links.js";
import { List } from "./list.js";
import { Poller } from "./poller.js";
import { drawQueues } from "./queues.js";
import { Streams } from "./streams.js";
import { drawSummary } from "./summary.js";
import { Tree } from "./tree.js";
import { Values } from "./values.js";

const TICK = 500; // ms between drawings while no answer comes
const SETTLE = 60; // ms after a scroll or a key at which the values in view are asked for

const streams = new Streams();
const values = new Values();
const tree = new Tree();
const poller = new Poller(streams, settle, drawAll);
const list = new List({ choose, toggle, move: respond });
let valuesTimer;

/** The address holds the chosen stream, so that it can be bookmarked and Back closes it. */
const chosen = () => new URLSearchParams(location.hash.slice(1)).get("stream");
const query = () => byId("search").value.trim();

/** A failure here is left to the poller, which meets it too. */
function loadValues() {
  values.loadWhole(streams.byName.get(chosen())).then(draw, () => {});
  values.loadPreviews(list.streamsInView).then(draw, () => {});
}

function choose(stream) {
  const hash = `#${stream ? new URLSearchParams({ stream: stream.name }) : ""}`;
  if (chosen() === null) location.assign(hash);
  else location.replace(hash);
}

function toggle(folder, open) {
  tree.setOpen(folder, open);
  arrange();
  respond();
}

function close() {
  if (byId("detail").contains(document.activeElement)) byId("list").focus();
  choose(null);
}

function arrange() {
  list.setRows(tree.rows(streams, query(), document.querySelector("#order :checked").value));
}

async function settle(restarted) {
  if (restarted) values.refusal = null;
  arrange();
  const previews = values.loadPreviews(list.streamsInView);
  const stream = streams.byName.get(chosen());
  if (stream) Promise.all([values.loadWhole(stream), previews]).then(draw, () => {});
  await previews;
}

function respond() {
  draw();
  clearTimeout(valuesTimer);
  valuesTimer = setTimeout(loadValues, SETTLE);
}

/** The summary and the links take a look at every stream, so a key or a scroll leaves them be. */
function drawAll() {
  draw();
  if (!streams.daemon) return;
  drawSummary(streams, choose);
  drawLinks(streams, poller.away);
  drawQueues(streams.daemon);
}

function draw() {
  const { away } = poller;
  if (streams.daemon || poller.failed) drawStatus(away);
  if (!streams.daemon) return;
  const scene = { streams, values, away, now: poller.now, chosen: chosen() };
  list.draw(scene);
  drawDetail(scene);
  drawRefusal(values.refusal);
  setText(byId("found"), query() ? `${format.plural(tree.found, "stream")} found` : "Stream");
  setText(
    byId("empty"),
    query() ? "No stream's name has all of these words." : "There are no streams yet.",
  );
  byId("empty").hidden = tree.found > 0;
}

function drawStatus(away) {
  const pace = poller.period >= 1.5 ? `, every ${Math.round(poller.period)} s` : "";
  const last = streams.daemon
    ? ` All below is as it was ${format.time(poller.silence)} ago, and the ages count on from then.`
    : "";
  document.body.classList.toggle("away", away);
  document.title = `${away ? "No answer · " : ""}aoi ${streams.daemon?.role ?? ""} · ${location.host}`;
  byId("status").dataset.state = away ? "down" : "up";
  setText(byId("status"), away ? "No answer" : `Live${pace}`);
  setText(byId("away"), `The daemon does not answer.${last} This page keeps trying.`);
  byId("away").hidden = !away;
}

function drawRefusal(refusal) {
  byId("locked").hidden = !refusal;
  if (!refusal) return;
  const wantsToken = refusal.status === 401;
  const ask = hasToken()
    ? "That is not this daemon's token."
    : "Values need the token in this daemon's --http-token-file.";
  setText(byId("locked-why"), wantsToken ? ask : `Values are withheld: ${refusal.message}.`);
  byId("unlock").hidden = !wantsToken;
}

for (const control of [byId("search"), byId("order")]) {
  control.addEventListener("input", () => {
    arrange();
    list.toTop();
    respond();
  });
}
byId("search").addEventListener("keydown", (event) => {
  if (event.key !== "ArrowDown" && event.key !== "Enter") return;
  event.preventDefault();
  byId("list").focus();
});
byId("locked").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  values.refusal = null;
  loadValues();
});
byId("close").addEventListener("click", close);
addEventListener("keydown", (event) => {
  if (event.target.matches("#search, #token")) return;
  if (event.key === "Escape" && chosen() !== null) close();
  if (event.key === "/") {
    event.preventDefault();
    byId("search").focus();
    byId("search").select();
  }
});
addEventListener("hashchange", () => {
  byId("detail").parentElement.scrollTo(0, 0);
  respond();
});
document.addEventListener("visibilitychange", drawAll);
setInterval(() => {
  if (poller.isCounting && !document.hidden) (poller.away ? drawAll : draw)();
}, TICK);
setText(byId("host"), location.host);
poller.run();
