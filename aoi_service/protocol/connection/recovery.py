"""Hands each frame of a packet that is acknowledged or lost to its kind's handler."""

import math
from collections import Counter

from aoi_service.protocol.connection.flights import Flight, Flights
from aoi_service.protocol.connection.handlers import Outcome
from aoi_service.protocol.wire.packets import HISTORY, Acknowledgement
from aoi_service.reasons import Reason


class Recovery:
    def __init__(self, dropped: Counter[Reason]) -> None:
        self.flights = Flights()
        self.probe_due = math.inf
        """When the newest packet is presumed lost, if no ACK comes."""
        self._dropped = dropped
        self._last_delay = math.inf

    def sent(self, flight: Flight, timeout: float) -> None:
        self.flights.add(flight)
        if flight.carried:
            self.probe_due = flight.sent + timeout

    def probe_at(self, when: float) -> None:
        self.probe_due = when

    def expire(self, now: float) -> None:
        """Makes ready again what was lost. Of a silence, only the last packet is presumed so,
        because the ACK for its copy tells of the rest."""
        if now >= self.flights.loss_due:
            for flight in self.flights.lost(now):
                self._dropped[Reason.LOST] += 1
                _lost(now, flight)
        if now >= self.probe_due:
            self.probe_due = math.inf
            if newest := self.flights.newest:
                _lost(now, newest)

    def acknowledged(
        self,
        now: float,
        flight: Flight,
        unheard: list[Flight],
        ack: Acknowledgement,
        arrived: float,
    ) -> Outcome:
        """`flight` arrived at `arrived` by our clock, and those `unheard` before it."""
        # The oldest bit is beyond the receiver's window, and so set, unless this was its newest.
        outcome = Outcome(overtaken=bool(ack.missing >> HISTORY - 1))
        # A packet is often answered for being late, which those before it were not.
        # So a rise since the last ACK counts half for them.
        last, self._last_delay = self._last_delay, arrived - flight.sent
        delay = min(self._last_delay, (last + self._last_delay) / 2)
        for earlier in unheard:
            then = earlier.sent + delay
            for handler, frame in earlier.carried:
                handler.passed(now, frame, then, outcome)
        refusals = ack.refusals
        for index, (handler, frame) in enumerate(flight.carried):
            if refusals and (reason := refusals[min(index, len(refusals) - 1)]):
                handler.refused(now, frame, reason, outcome)
            else:
                handler.taken(now, frame, arrived, outcome)
        if self.flights.newest is None:
            self.probe_due = math.inf
        return outcome


def _lost(now: float, flight: Flight) -> None:
    for handler, frame in flight.carried:
        handler.lost(now, frame)
