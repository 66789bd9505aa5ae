// Joins the parts: what the user does and what the daemon answers both end in `draw`.

import { drawRefusal, onToken } from "./access.js";
import { chosen, setChosen, setField } from "./address.js";
import { drawDetail } from "./detail.js";
import { byId, setText } from "./dom.js";
import { Fleet } from "./fleet.js";
import * as format from "./format.js";
import { drawLinks } from "./links.js";
import { List } from "./list.js";
import { NumberChart } from "./numbers.js";
import { Poller } from "./poller.js";
import { drawQueues } from "./queues.js";
import { drawRow } from "./row.js";
import { Steady } from "./steady.js";
import { keyOf } from "./stream.js";
import { Streams } from "./streams.js";
import { drawSummary } from "./summary.js";
import { Tree } from "./tree.js";
import { Values } from "./values.js";

const TICK = 500; // ms between drawings while no answer comes
const SETTLE = 60; // ms after a scroll or a key at which the values in view are asked for

const streams = new Streams();
const values = new Values();
const steady = new Steady(byId("list"));
const tree = new Tree(steady);
const poller = new Poller(streams, settle, drawAll);
const list = new List(byId("list"), "row", { draw: drawRow, activate, move: respond });
const fleet = new Fleet({
  activate: ({ key }) => showOnly(key === sender ? null : key),
  move: draw,
});
const numbers = new NumberChart((field) => {
  setField(field);
  draw();
});
/** The id of the sender whose streams alone are listed, if any. */
let sender = null;
/** Whether the address names a stream that the list has yet to bring into view. */
let unrevealed = true;
let valuesTimer;

const query = () => byId("search").value.trim();
const order = () => document.querySelector("#order :checked").value;

function chosenStream() {
  const choice = chosen();
  return choice ? streams.byKey.get(keyOf(choice.name, choice.back)) : undefined;
}

/** A failure here is left to the poller, which meets it too. */
function loadValues() {
  const inView = list.rowsInView.flatMap((row) => row.stream ?? []);
  values.loadWhole(chosenStream()).then(draw, () => {});
  return values.loadPreviews(inView).then(draw, () => {});
}

function choose(stream) {
  setChosen(stream);
  unrevealed = false;
  if (stream) byId("detail").parentElement.scrollTo(0, 0);
  drawAll();
  respond();
}

function activate({ stream, folder, open }) {
  if (stream) return choose(stream);
  tree.setOpen(folder, !open);
  arrange();
  respond();
}

function close() {
  if (byId("detail").contains(document.activeElement)) byId("list").focus({ preventScroll: true });
  choose(null);
}

function showOnly(id) {
  sender = id;
  startList();
  drawAll();
}

function startList() {
  steady.reset();
  arrange();
  list.toTop();
  respond();
}

function arrange() {
  if (!streams.senders.get(sender)) sender = null;
  const rows = () => tree.rows(streams, { query: query(), sender, order: order() });
  list.setRows(rows());
  const stream = unrevealed && chosenStream();
  if (!stream) return;
  unrevealed = false;
  tree.reveal(stream);
  list.setRows(rows());
  list.reveal(stream.key);
}

function settle(restarted) {
  if (restarted) values.askAgain();
  fleet.arrange(streams.senders);
  arrange();
  return loadValues();
}

function respond() {
  draw();
  clearTimeout(valuesTimer);
  valuesTimer = setTimeout(loadValues, SETTLE);
}

/** The summary takes a look at every stream, so a key or a scroll leaves it be. */
function drawAll() {
  draw();
  if (!streams.daemon) return;
  const { senders } = streams;
  const only = senders.all.length === 1 ? senders.all[0].id : null;
  drawSummary(streams, choose);
  drawLinks(streams, senders.get(chosenStream()?.origin ?? sender ?? only), poller.away);
  byId("paths").classList.toggle("chosen", sender !== null);
  drawQueues(streams.daemon);
}

function draw() {
  const { away } = poller;
  if (streams.daemon || poller.failed) drawStatus(away);
  if (!streams.daemon) return;
  const [choice, stream, now] = [chosen(), chosenStream(), poller.now];
  const scene = { streams, values, away, now, sender, stream, chosen: choice };
  fleet.draw(scene);
  list.draw(scene);
  drawDetail(scene);
  numbers.draw(stream, stream && values.whole(stream), choice?.field, now);
  drawRefusal(values);
  drawTools();
}

function drawTools() {
  const found = query() ? `${format.plural(tree.found, "stream")} found` : "Stream";
  setText(byId("found"), order() !== "tree" && steady.isHeld ? `${found} · order held` : found);
  byId("only").hidden = sender === null;
  setText(byId("only-name"), format.printable(streams.senders.get(sender)?.name ?? ""));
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
  setText(byId("uptime"), away ? "" : `running for ${format.time(Math.round(poller.now))}`);
  setText(byId("away"), `The daemon does not answer.${last} This page keeps trying.`);
  byId("away").hidden = !away;
}

function enlarge() {
  if (byId("enlarge").hidden) return;
  byId("zoom").showModal();
  draw();
}

for (const control of [byId("search"), byId("order")]) control.addEventListener("input", startList);
byId("search").addEventListener("keydown", (event) => {
  if (event.key !== "ArrowDown" && event.key !== "Enter") return;
  event.preventDefault();
  byId("list").focus();
});
onToken(() => {
  values.askAgain();
  draw();
  loadValues();
});
byId("close").addEventListener("click", close);
byId("only").addEventListener("click", () => showOnly(null));
byId("dismiss").addEventListener("click", () => {
  streams.senders.dismiss();
  fleet.arrange(streams.senders);
  drawAll();
});
for (const id of ["enlarge", "value"]) byId(id).addEventListener("click", enlarge);
byId("zoom").addEventListener("click", () => byId("zoom").close());
byId("zoom").addEventListener("close", draw);
addEventListener("keydown", (event) => {
  if (event.target.matches("#search, #token") || byId("zoom").open) return;
  if (event.key === "Escape" && chosen() !== null) close();
  if (event.key === "/") {
    event.preventDefault();
    byId("search").focus();
    byId("search").select();
  }
});
addEventListener("hashchange", () => {
  unrevealed = true;
  arrange();
  drawAll();
  respond();
});
document.addEventListener("visibilitychange", drawAll);
setInterval(() => {
  if (poller.isCounting && !document.hidden) (poller.away ? drawAll : draw)();
}, TICK);
history.scrollRestoration = "manual"; // Back only closes a stream.
setText(byId("host"), location.host);
poller.run();
