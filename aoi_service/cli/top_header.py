"""The lines above the table of `aoi top`: the daemon, its senders, its links and its queues."""

from typing import Any

from rich.text import Text

from aoi_service.cli.top_rates import Count
from aoi_service.cli.top_text import counted, duration, size
from aoi_service.text import printable

_QUEUES = 4
"""Queues that get a line. Those that have waited longest come first."""

_LOSSES = ("skipped", "expired", "overflowed", "missed")

_WELL_USED = 0.25
"""The least use of the link's estimated rate at which that is shown. Packets that never queue
say little about it."""

_STYLES = {"ok": "", "down": "bold red", "left": "dim", "unknown": "dim"}
"""By a sender's state. Any other is an ill of one that is still heard."""


class Header:
    def __init__(self, is_way_back: bool) -> None:
        self._is_way_back = is_way_back
        """Its queues and losses are then among the sender's."""
        self._listing: dict[str, Any] = {}
        self.sent, self.received = Count(), Count()
        self._links: dict[str, Count] = {}

    def add(self, now: float, listing: dict[str, Any]) -> None:
        self._listing = listing
        self.sent.add(now, listing.get("bytes_sent"))
        self.received.add(now, listing.get("bytes_received"))
        earlier, self._links = self._links, {}
        for link in listing.get("links", ()):
            sent = self._links[link["link"]] = earlier.get(link["link"]) or Count()
            sent.add(now, link["bytes_sent"])

    def summary(self, title: str, ranking: str) -> str:
        listing = self._listing
        count, shown = listing["count"], len(listing["streams"])
        parts = [counted(count, "stream") + f" (the {ranking} {shown})" * (shown < count)]
        if listing["role"] != "sender":
            parts.append(counted(listing["connections"], "connection"))
            if "subscribers" in listing:
                parts.append(counted(listing["subscribers"], "subscriber"))
        else:
            window = "none" if listing["window"] is None else f"{listing['window']:.3g}"
            parts += [f"rtt {duration(listing['rtt'])}", f"window {window}"]
            if "rule_threshold" in listing:  # Before 0.3.0 a sender does not tell.
                parts.append(f"γ {duration(listing['rule_threshold'])}")
            parts.append(f"threshold {duration(listing['threshold'])}")
        return printable(f"{title}: {', '.join(parts)}")

    def traffic(self) -> str:
        listing, sent, received = self._listing, self.sent.rate, self.received.rate
        if "bytes_sent" not in listing:
            return ""
        parts = [f"{listing['moving']:,} moving, mean age {duration(listing['weighted_mean_age'])}"]
        if sent is not None and received is not None:
            parts.append(f"out {size(sent)}/s, in {size(received)}/s")
            if link := listing.get("link_rate"):
                trusted = sent >= _WELL_USED * link
                parts.append(f"link about {size(link)}/s" if trusted else "link mostly idle")
        return ", ".join(parts)

    def details(self, most_senders: int | None) -> list[Text]:
        """Before 0.3.0 a daemon tells only of its links."""
        links = map(self._link, self._listing.get("links", ()))
        delivery = () if self._is_way_back else map(Text, self._delivery())
        return [*self._senders(most_senders), *links, *delivery]

    def _senders(self, most: int | None) -> list[Text]:
        """The worst come first. With too few lines for all, the last counts the rest."""
        senders, states = self._listing.get("senders", []), self._listing.get("sender_states", {})
        if most is not None and len(senders) > most:
            senders = [each for each in senders[: most - 1] if each["state"] != "ok"]
        lines = list(map(_sender, senders))
        if rest := sum(states.values()) - len(senders):
            healthy = states.get("ok", 0) - sum(each["state"] == "ok" for each in senders)
            which = "all" if healthy == rest else f"{healthy:,} of them"
            more = "other sender" if senders else "sender"
            lines.append(Text(f"{counted(rest, more)}: {which} healthy"))
        return lines

    def _link(self, link: dict[str, Any]) -> Text:
        state = (
            Text("standby" if link["idle"] else "up") if link["up"] else Text("down", "bold red")
        )
        parts = [f"rtt {duration(link['rtt'])}", f"loss {link['loss']:.1%}"]
        if link["first"] is not None:
            parts.append(f"first {link['first']:.0%}")
        if (sent := self._links[link["link"]].rate) is not None:
            parts.append(f"out {size(sent)}/s")
        parts += _budget(link)
        return Text.assemble(f"link {printable(link['link'])}: ", state, ", ", ", ".join(parts))

    def _delivery(self) -> list[str]:
        listing = self._listing
        queues = sorted(listing.get("queues", ()), key=lambda queue: -queue["oldest"])
        lines = [f"queue {printable(each['queue'])}: {_backlog(each)}" for each in queues[:_QUEUES]]
        if len(queues) > _QUEUES:
            lines[-1] += f" (and {counted(len(queues) - _QUEUES, 'other queue')})"
        losses = [f"{listing[key]:,.0f} {key}" for key in _LOSSES if listing.get(key)]
        return lines + [f"values so far: {', '.join(losses)}"] * bool(losses)


def _sender(sender: dict[str, Any]) -> Text:
    parts = []
    if sender["up"]:
        if sender["age"] is not None:
            source, link = duration(sender["source_age"]), duration(sender["link_age"])
            parts.append(f"mean age {duration(sender['age'])} (source {source}, link {link})")
        if sender["rtt"] is not None:
            parts.append(f"rtt {duration(sender['rtt'])}")
        if sender["id"]:  # This daemon's own links have a line each.
            parts += [f"{printable(each['link'], 40)} {each['state']}" for each in sender["links"]]
    verdict = Text(printable(sender["verdict"]), _STYLES.get(sender["state"], "yellow"))
    name = f"sender {printable(sender['name'], 40)}".rstrip()
    return Text.assemble(f"{name}: ", verdict, "; " * bool(parts), ", ".join(parts))


def _budget(link: dict[str, Any]) -> list[str]:
    """A link earns its budget evenly, so having nothing saved is not the end of it."""
    size_left, updates = link["budget_left_bytes"], link["budget_left_updates"]
    if size_left is None and updates is None:
        return []
    saved = counted(int(updates), "update") if size_left is None else size(size_left)
    use = f"{saved} saved up" if (size_left or updates or 0) >= 1 else "used as it is earned"
    return [f"budget {printable(link['budget'])} ({use})" if "budget" in link else f"budget {use}"]


def _backlog(queue: dict[str, Any]) -> str:
    if not queue["values"]:
        return "empty"
    waiting = f"{queue['values']:,} waiting, {size(queue['bytes'])}"
    return f"{waiting}, oldest {duration(queue['oldest'])}"
