"""What a sender tells its user about the receiver and the link."""

import math

from aoi_service.limits import MAX_DATAGRAM
from aoi_service.net import clock
from aoi_service.net.throttle import ThrottledLog
from aoi_service.protocol.session.sender_link import SenderLink
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.reasons import Reason
from aoi_service.units import format_time

_WORRYING_SILENCE = 2.5
"""Seconds without an answer before it is reported: longer than a few losses in a row."""

_SETTLED = 5.0
"""Seconds for which packets have had to be smaller before it is reported. Chance is briefer."""

_ADVICE = {
    Reason.VERSION: "it speaks another protocol version: upgrade the older end",
    Reason.UNKNOWN_KEY: "the keys differ: give both ends the same --key-file",
    Reason.CONNECTION_LIMIT: "it has all the connections that it can take",
    Reason.FORBIDDEN: "this key may not write it: see `streams` in the receiver's key file",
    Reason.CONFLICT: "a sender that started later has that name: choose another --stream, "
    "or give each sender its own --prefix",
    Reason.STREAM_LIMIT: "it has all the streams that it can hold",
    Reason.OVERSIZE: "the value is too large for it: upgrade the receiver, or use tcp://",
    Reason.UNSUPPORTED: "it runs an older aoi, which has no queues and no expiry: upgrade it",
    Reason.MEMORY_LIMIT: "it has no room for more half-arrived values",
}


class SenderLog:
    def __init__(self, url: str, log: ThrottledLog) -> None:
        self._url, self._log = url, log
        self._silent = self._was_released = False
        self._running_since = -math.inf
        """When the event loop last stopped being blocked."""
        self._small_since = math.inf
        self._told_size = False

    def explain(self, stream: str, refusal: Reason) -> str:
        return f"{self._url} refuses stream {stream!r}: {_ADVICE.get(refusal, refusal)}"

    def refused(self, slot: Slot) -> None:
        if slot.refusal is not None:
            self._log.warning("refusal", self.explain(slot.name, slot.refusal))

    def was_blocked(self) -> None:
        self._running_since = clock.now()

    def silence(self, silence: float, problem: str) -> None:
        """A silence that follows soon after another is told later, if it lasts."""
        is_long = min(silence, clock.now() - self._running_since) >= _WORRYING_SILENCE
        if is_long and not (self._silent or self._log.is_quiet("silence")):
            self._silent = True
            cause = f" ({problem})" if problem else ""
            self._log.warning("silence", f"no answer from {self._url}{cause}; still trying")

    def rejected(self, reason: Reason) -> None:
        if reason in _ADVICE and reason is not Reason.UNSUPPORTED:
            self._silent = True
            self._log.warning(reason, f"{self._url} refuses us: {_ADVICE[reason]}")

    def connected(self, rtt: float, released: bool) -> None:
        self._silent = self._silent and self._log.is_quiet("up")
        self._log.info("up", f"connected to {self._url}, round trip {format_time(rtt)}")
        if released and not self._was_released:
            self._log.warning(
                "format",
                f"{self._url} runs an older aoi, so each packet holds one whole value. Removals, "
                "MQTT properties and UDP values over 1 kB do not reach it until it is upgraded",
            )
        self._was_released = released

    def answered(self, link: SenderLink) -> None:
        if self._silent and not self._log.is_quiet("back"):
            self._silent = False
            self._log.info("back", f"{self._url} answers again")
        if link.connection and link.connection.wall_clocks_disagree:
            self._log.warning("clock", "the wall clocks are not in sync; estimating the offset")
        if link.packet_limit == MAX_DATAGRAM:
            self._small_since = math.inf
        elif self._small_since == math.inf:
            self._small_since = clock.now()
        elif clock.now() - self._small_since > _SETTLED and not self._told_size:
            self._told_size = True
            stuck = ", so larger values cannot reach this older receiver" * self._was_released
            self._log.warning(
                "mtu",
                f"the link to {self._url} drops large datagrams: "
                f"keeping them to about {link.packet_limit} bytes{stuck}",
            )
