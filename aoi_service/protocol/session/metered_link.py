"""A subscriber's link that keeps to a budget in bytes.

Its hello asks the receiver to pace the subscription within the budget. That alone would not do:
the subscriber's own hellos and requests cost too, and a released receiver ignores the wish. So
it also counts every packet, asks for nothing while it is in debt, and ends a subscription that
runs far ahead.
"""

from collections.abc import Callable

from aoi_service.limits import MAX_DATAGRAM
from aoi_service.protocol.events import Redial
from aoi_service.protocol.handshake.dialing import Dialing
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.bond.options import Account
from aoi_service.protocol.session.inboxes import SubscriberInbox
from aoi_service.protocol.session.subscriber_link import Heard, SubscriberLink
from aoi_service.protocol.streams.latest.mirror import Mirror

_CREDIT = MAX_DATAGRAM
"""Bytes of debt that hold nothing back, so that a subscription begins at once."""

_OVERRUN = 16 * MAX_DATAGRAM
"""Bytes of debt that a receiver which paces never causes. As many may be saved up."""


class MeteredLink(SubscriberLink):
    """It may use `rate` bytes a second, with `headers` more for each packet. `spent` is told."""

    def __init__(
        self,
        now: float,
        mirror: Mirror,
        key: Key,
        dialing: Dialing,
        inbox: SubscriberInbox,
        *,
        rate: float,
        headers: int,
        spent: Callable[[float, int], None],
    ) -> None:
        super().__init__(now, mirror, key, dialing, inbox)
        self._account = Account(now, rate, _OVERRUN)
        self._headers, self._spent = headers, spent
        self._goodbye: bytes | None = None

    @property
    def has_overrun(self) -> bool:
        """Whether the last packet made it end the subscription."""
        return self._goodbye is not None

    def deadline(self) -> float:
        if self.has_overrun:
            return self.heard
        account = self._account
        return max(super().deadline(), account.clear_from - _CREDIT / account.rate)

    def poll(self, now: float) -> bytes | Redial | None:
        output, self._goodbye = self._goodbye or super().poll(now), None
        if isinstance(output, bytes):
            self._charge(now, output)
        return output

    def receive(self, now: float, packet: bytes) -> Heard:
        """What is not authentic is free, or anyone could use the budget up."""
        overrun = self._account.left(now) < -_OVERRUN
        heard = super().receive(now, packet)
        if heard.authentic:
            self._charge(now, packet)
            if heard.reply:
                self._charge(now, heard.reply)
            if overrun and self.is_subscribed:
                self._goodbye = self.close()
        return heard

    def _charge(self, now: float, packet: bytes) -> None:
        self._account.charge(now, size := len(packet) + self._headers)
        self._spent(now, size)
