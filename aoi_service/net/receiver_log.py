"""What a receiver tells its user about senders: each that connects, falls silent, or leaves.

Many at once share a line, which counts them all. So a crowd cannot flood the log, nor hide a death.
"""

import logging
from collections import defaultdict
from dataclasses import dataclass
from enum import Enum

from aoi_service.net.address import Address, format_address
from aoi_service.protocol.health.verdicts import is_up, name_of
from aoi_service.protocol.streams.peer import Peer
from aoi_service.text import printable
from aoi_service.units import format_time

log = logging.getLogger("aoi_service.receiver")

_BURST = 50
"""Senders that get a line each, for one kind of news, before they have to share one."""

_EARNED = 0.1
"""Lines a second by which that allowance returns."""

_NAMED = 20
"""Senders that a shared line names."""


class _News(Enum):
    """In the order in which they can befall a sender between two looks."""

    CONNECTED = "connected"
    BACK = "came back"
    SILENT = "fell silent"
    LEFT = "disconnected"


@dataclass(slots=True)
class _Sender:
    address: Address
    name: str = ""
    """It is kept, since its next run takes its streams."""
    told: _News | None = None


class ReceiverLog:
    """It holds a sender while that has a connection, and until the next `look`."""

    def __init__(self, now: float) -> None:
        self.joining: list[Peer] = []
        """The core adds each sender that makes a connection. Then call `came_from`."""
        self._senders: dict[Peer, _Sender] = {}
        self._allowance = dict.fromkeys(_News, float(_BURST))
        self._looked = now

    def came_from(self, address: Address) -> None:
        self._senders.setdefault(self.joining.pop(), _Sender(address)).address = address

    def look(self, now: float) -> None:
        """Call it every few seconds, and before silent connections are ended."""
        found: defaultdict[_News, list[Peer]] = defaultdict(list)
        for peer, sender in self._senders.items():
            if sender.told is None:
                sender.told = _News.CONNECTED
                found[sender.told].append(peer)
            if news := self._change(now, peer, sender.told):
                sender.told = news
                found[news].append(peer)
        for news in _News:
            earned = self._allowance[news] + _EARNED * (now - self._looked)
            self._allowance[news] = min(earned, _BURST)
            self._tell(now, news, found[news])
        self._senders = {peer: each for peer, each in self._senders.items() if not peer.gone}
        self._looked = now

    def _change(self, now: float, peer: Peer, told: _News) -> _News | None:
        if is_up(peer, now):
            return _News.BACK if told is _News.SILENT else None
        if peer.gone and peer.heard >= self._looked:
            return _News.LEFT
        return None if told is _News.SILENT else _News.SILENT

    def _tell(self, now: float, news: _News, peers: list[Peer]) -> None:
        level = logging.WARNING if news is _News.SILENT else logging.INFO
        alone = min(int(self._allowance[news]), len(peers))
        self._allowance[news] -= alone
        for peer in peers[:alone]:
            ago = f" {format_time(now - peer.heard)} ago" if news is _News.SILENT else ""
            log.log(level, "sender %s %s%s", self._describe(peer), news.value, ago)
        if rest := peers[alone:]:
            named = ", ".join(map(self._describe, rest[:_NAMED])) + ", …" * (len(rest) > _NAMED)
            log.log(level, "more senders %s, %d in all: %s", news.value, len(rest), named)

    def _describe(self, peer: Peer) -> str:
        sender = self._senders[peer]
        sender.name = name_of(peer.streams) or sender.name
        name = f"{printable(repr(sender.name), 80)} " if sender.name else ""
        return f"{name}at {format_address(sender.address)}"
