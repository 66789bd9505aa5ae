// Each link's state: a sender's links to its receiver, or the senders that feed this daemon.

import { byId, fill, setName, setText } from "./dom.js";
import * as format from "./format.js";

const MOST = 8; // links that are listed. Those that are down come first.

export function drawLinks(streams, away) {
  const links = streams.daemon.role === "sender" ? ownLinks(streams) : senders(streams);
  const down = links.filter((link) => link.state === "down").length;
  const note = down
    ? `${format.count(down)} of ${format.count(links.length)} down`
    : format.count(links.length);
  setText(byId("links-note"), away ? "" : links.length ? note : "none yet");
  fill(byId("links"), "link", links.slice(0, MOST), (element, link) => {
    const [name, state, about] = element.children;
    setName(name, link.name());
    setText(state, (state.dataset.state = away ? "unknown" : link.state));
    setText(about, away ? "" : link.about().filter(Boolean).join(" · "));
  });
}

const roundTrip = (rtt) => rtt !== null && `round trip ${format.time(rtt)}`;

function ownLinks(streams) {
  const { daemon } = streams;
  const only = { link: "To the receiver", up: streams.origins.get(0).up, rtt: daemon.rtt };
  return (daemon.links ?? [only]).map((link, index) => ({
    name: () => link.link,
    state: link.idle ? "standby" : link.up ? "up" : "down",
    about: () => [
      link.up && roundTrip(link.rtt),
      format.byteRate(streams.rate((each) => (each.links?.[index] ?? each).bytes_sent)),
      link.loss > 0 && `${format.percent(link.loss)} lost`,
      link.first > 0 && `first to deliver ${format.percent(link.first)}`,
      link.budget_left_bytes != null && `${format.size(link.budget_left_bytes)} of budget left`,
      link.budget_left_updates != null &&
        `${format.plural(link.budget_left_updates, "update")} left`,
    ],
  }));
}

/** A receiver knows no names for its senders, so each goes by what its streams' names share. */
function senders(streams) {
  const owned = new Map([...streams.origins.keys()].map((id) => [id, []]));
  for (const stream of streams.byName.values()) owned.get(stream.origin)?.push(stream);
  const links = [...owned]
    .filter(([, own]) => own.length)
    .map(([id, own]) => {
      const { up, silent } = streams.origins.get(id);
      return {
        first: own[0].name,
        name: () => sharedName(own.map((stream) => stream.name)),
        state: up ? "up" : "down",
        about: () => [
          format.plural(own.length, "stream"),
          up
            ? format.byteRate(own.reduce((sum, stream) => sum + stream.byteRate, 0))
            : `silent for ${format.time(silent)}`,
        ],
      };
    });
  const before = (a, b) => (a > b) - (a < b);
  return links.sort((a, b) => before(a.state, b.state) || before(a.first, b.first));
}

function sharedName([first, ...others]) {
  if (!others.length) return first;
  let shared = first.slice(0, first.lastIndexOf("/") + 1);
  for (const name of others) {
    while (!name.startsWith(shared)) shared = shared.replace(/[^/]*\/$/, "");
  }
  return shared ? `${shared}…` : `${first} and others`;
}
