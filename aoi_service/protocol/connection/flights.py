"""The packets that await an ACK, what each ACK says of the ones before it, and which are lost."""

import math
from collections import OrderedDict, deque
from typing import Final

from aoi_service.pacing.pacer import Tally
from aoi_service.protocol.connection.handlers import Carried
from aoi_service.protocol.wire.packets import HISTORY

_MOST_IN_FLIGHT: Final = 8192
"""Packets remembered in silence. An open loop at 100 Hz fills this in 82 s."""

_FADE: Final = 15 / 16
"""What is left of the reordering window after each packet that was really lost."""

_HALF_LIFE: Final = 10.0
"""Seconds in which it also halves. A link that still reorders widens it again well before."""


class Flight:
    __slots__ = ("carried", "missed", "number", "role", "sent", "size", "tally")

    def __init__(
        self,
        number: int,
        sent: float,
        size: int,
        carried: list[Carried],
        tally: Tally,
        role: tuple[bool, bool] = (False, False),
    ) -> None:
        self.number, self.sent, self.size = number, sent, size
        self.tally, self.role = tally, role
        """For the pacer: its own count, and whether this leads a pair and whether it follows."""
        self.carried = carried
        """Empty for a heartbeat."""
        self.missed = math.inf
        """When an ACK reported it missing."""


class Flights:
    """Each packet is handed back for one ACK only, which makes a replayed ACK harmless.

    A packet that is reported missing counts as lost once the reordering window has passed. That
    is 0 until the link has been seen to reorder, and at most a round trip, as in RACK (RFC 8985).
    """

    def __init__(self) -> None:
        self._unsettled: OrderedDict[int, Flight] = OrderedDict()
        # Heartbeats, and packets that a later ACK has settled: their own ACKs still measure.
        self._others: OrderedDict[int, Flight] = OrderedDict()
        self._missing: deque[Flight] = deque()
        self._reordering = self._faded = 0.0
        """The window, and when time was last taken off it."""
        self.newest: Flight | None = None
        """The last packet with frames, until an ACK has accounted for it."""
        self.loss_due = math.inf
        """When `lost` next has something."""

    def __contains__(self, number: int) -> bool:
        return number in self._unsettled or number in self._others

    def is_settled(self, number: int) -> bool:
        """Whether a later ACK has already accounted for this packet."""
        return number not in self._unsettled

    def add(self, flight: Flight) -> None:
        if not flight.carried:
            self._set_aside(flight)
            return
        self._unsettled[flight.number] = self.newest = flight
        if len(self._unsettled) > _MOST_IN_FLIGHT:
            self._miss(flight.sent, self._unsettled.popitem(last=False)[1])

    def _set_aside(self, flight: Flight) -> None:
        self._others[flight.number] = flight
        if len(self._others) > HISTORY:
            self._others.popitem(last=False)

    def _miss(self, now: float, flight: Flight) -> None:
        flight.missed = now
        self._missing.append(flight)
        self.loss_due = min(self.loss_due, now + self._reordering)

    def settle(
        self, now: float, number: int, missing: int, rtt: float
    ) -> tuple[Flight, list[Flight], list[Flight]]:
        """The packet that an ACK names, then the earlier ones missing and arrived unheard.

        `rtt` is the smoothed round trip before this one.
        """
        if self._reordering:
            left = 0.5 ** ((now - self._faded) / _HALF_LIFE)
            self._reordering, self._faded = min(self._reordering * left, rtt), now
        lost, unheard, unsettled = [], [], self._unsettled
        named = unsettled.pop(number, None) or self._others.pop(number)
        while unsettled and (oldest := next(iter(unsettled))) < number:
            flight, back = unsettled.pop(oldest), number - oldest - 1
            if back >= HISTORY or missing >> back & 1:
                lost.append(flight)
                self._miss(now, flight)
            else:
                unheard.append(flight)
            self._set_aside(flight)
        if not unsettled:
            self.newest = None
        if named.missed < math.inf:
            self._reordering = max(self._reordering, min(now - named.missed, rtt))
            self._faded, named.missed = now, -math.inf
        return named, lost, unheard

    def lost(self, now: float) -> list[Flight]:
        lost, missing = [], self._missing
        while missing and missing[0].missed + self._reordering <= now:
            if (flight := missing.popleft()).missed > -math.inf:
                lost.append(flight)
                self._reordering *= _FADE
        self.loss_due = missing[0].missed + self._reordering if missing else math.inf
        return lost
