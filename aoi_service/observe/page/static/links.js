// Each link's state: this daemon's own, and those that the sender in question reports.

import { byId, fill, setName, setText } from "./dom.js";
import * as format from "./format.js";

const LIMITS = { link: "the link", budget: "its budget", settings: "its settings" };

const roundTrip = (rtt) => rtt != null && `round trip ${format.time(rtt)}`;
const lost = (loss) => loss > 0 && `${format.percent(loss)} lost`;

/** `sender` is the one that the user has chosen, or the only one. */
export function drawLinks(streams, sender, away) {
  const { daemon } = streams;
  const hub = daemon.role === "subscriber" ? daemon : daemon.way_back;
  const links = [
    ...(daemon.role === "sender" ? ownLinks(streams) : []),
    ...(hub ? [toHub(hub)] : []),
    ...(sender?.id ? reportedLinks(sender) : []),
  ];
  const down = links.filter((link) => link.state === "down").length;
  byId("paths").hidden = !links.length;
  const note = down ? `${down} of ${links.length} down` : `${links.length}`;
  setText(byId("links-note"), away ? "" : note);
  fill(byId("links"), "link", links, ({ children: [name, state, about] }, link) => {
    setName(name, link.name, link.name, 0);
    setText(state, (state.dataset.state = away ? "unknown" : link.state));
    setText(about, away ? "" : link.about.filter(Boolean).join(" · "));
  });
  setText(byId("limit"), sender?.up && !away ? limit(sender) : "");
}

function limit({ limit: cause, rate }) {
  // Packets that never queue say little about a link's rate.
  const carries = cause === "link" && rate ? `, at about ${format.byteRate(rate)}` : "";
  return cause ? `The sender is limited by ${LIMITS[cause]}${carries}.` : "";
}

function ownLinks(streams) {
  const { daemon } = streams;
  const { up, loss } = streams.senders.get(0) ?? {};
  const only = { link: "To the receiver", up, rtt: daemon.rtt, loss };
  return (daemon.links ?? [only]).map((link, index) => ({
    name: link.link,
    state: !link.up ? "down" : link.idle ? "standby" : "up",
    about: [
      link.up && roundTrip(link.rtt),
      format.byteRate(streams.rate((each) => (each.links?.[index] ?? each).bytes_sent)),
      lost(link.loss),
      link.first > 0 && `first to deliver ${format.percent(link.first)}`,
      budget(link),
    ],
  }));
}

/** A link earns its budget evenly, so having nothing saved is not the end of it. */
function budget({ budget: text, budget_left_bytes: bytes, budget_left_updates: updates }) {
  if (!text) return false;
  const saved = bytes ? format.size(bytes) : format.plural(Math.floor(updates), "update");
  const use = (bytes ?? updates) >= 1 ? `${saved} saved up` : "used as it is earned";
  return `budget ${text}, ${use}`;
}

const toHub = ({ connections }) => ({
  name: "Subscription to the hub",
  state: connections ? "up" : "down",
  about: [],
});

/** What a sender that is not heard last said of its links is no longer known. */
function reportedLinks({ name, up, links, rtt, loss }) {
  const only = { link: `From ${name}`, state: "up", rtt, loss };
  return (links.length ? links : [only]).map((link) => ({
    name: link === only ? link.link : `${name}: ${link.link}`,
    state: up ? link.state : "down",
    about: up && link.state !== "down" ? [roundTrip(link.rtt), lost(link.loss)] : [],
  }));
}
