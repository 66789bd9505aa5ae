"""The subscriber's state machine: one set of streams, and a subscription on each link.

Give each of its `links` that link's packets, call its `poll` until it returns None, and call it
again at `deadline`.
"""

import math
import os
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial

from aoi_service.pacing.budget import Budget
from aoi_service.protocol.connection.sending import Terms
from aoi_service.protocol.handshake.dialing import Dialing
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.session.inboxes import SubscriberInbox
from aoi_service.protocol.session.metered_link import MeteredLink
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.session.sharing.subscription import heartbeat_within
from aoi_service.protocol.session.subscriber_link import SubscriberLink
from aoi_service.protocol.streams.latest.mirror import Mirror
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.patterns import check_subscription
from aoi_service.protocol.streams.queued.inbox import Intake
from aoi_service.protocol.wire import packets
from aoi_service.reasons import Reason
from aoi_service.units import SECONDS_IN

_SHARE = 0.5
"""Of a budget, the most that a subscription takes, so that neither direction starves the other."""

_ASKED = 0.9
"""Of that, what the receiver is asked to keep to. The rest is for hellos and requests."""


class SubscriberCore:
    """It has a link for each of `standbys`, which says whether that one waits while others answer.

    Nothing comes back that `beside`, a sender in the same program, has sent. Nor does what an
    earlier run left in `own`, the streams that it is about to write. With a `budget` in bytes, it
    uses up to half of that, and `beside` pays. `tcp` says whose headers to count. A receiver that
    subscribes gives its id as `run`, and its own count of what is `dropped`. `peeks` is as in a
    hello. Raises InputError if the patterns are unusable.
    """

    def __init__(
        self,
        now: float,
        patterns: Iterable[str],
        *,
        key: Key = OPEN_KEY,
        standbys: Sequence[bool] = (False,),
        beside: SenderCore | None = None,
        own: Container[str] = (),
        budget: Budget | None = None,
        run: bytes | None = None,
        dropped: Counter[Reason] | None = None,
        peeks: bool = False,
        tcp: bool = False,
        synced: bool = False,
        wall: Callable[[float], float] = float,
        random: Callable[[int], bytes] = os.urandom,
    ) -> None:
        self.patterns = check_subscription(patterns)
        self.dropped = Counter[Reason]() if dropped is None else dropped
        written = partial(_written, beside, own, now) if beside else None
        new_link: Callable[..., SubscriberLink] = SubscriberLink
        hourly = None
        if budget and beside:
            rate = budget.rate * _SHARE / len(standbys)
            hourly = math.ceil(rate * _ASKED * SECONDS_IN["h"])
            headers = Terms(0.0, 0.0, 0.0, False, tcp).headers
            new_link = partial(MeteredLink, rate=rate, headers=headers, spent=beside.spent)
        beat = heartbeat_within(hourly)
        self.mirror = Mirror(now, self.dropped, beat, written)
        self.streams = self.mirror.streams
        run = beside.id if beside else run or random(packets.ID_SIZE)
        hello = packets.Hello(
            run, 0.0, beat, 0.0, synced, budget=hourly, queues=True, health=True, peeks=peeks
        )
        self.intake = intake = Intake(self.mirror, self.mirror.losses)
        self.readers, self.losses, inbox = intake.readers, intake.losses, SubscriberInbox(intake)
        self.links = [
            new_link(
                now,
                self.mirror,
                Key(key.secret, self.patterns),
                Dialing(now, key, hello._replace(subscribe=number), 1.0, wall, random),
                inbox,
            )
            for number in range(len(standbys))
        ]
        usual = [link for link, standby in zip(self.links, standbys, strict=True) if not standby]
        for link, standby in zip(self.links, standbys, strict=True):
            link.yields_to = usual if standby else []

    @property
    def connections(self) -> int:
        return sum(link.is_subscribed for link in self.links)

    def deadline(self) -> float:
        """When a link next has something, if nothing comes in first. It may be in the past."""
        return min([link.deadline() for link in self.links])

    def discard(self, now: float, name: str) -> Stream | None:
        """Ends a stream here, if it is held. Its next update starts it again."""
        return self.mirror.discard(name)


def _written(sender: SenderCore, own: Container[str], started: float, name: str) -> float:
    slot = sender.slots.get(name) or sender.outbox.ending.get(name)
    if slot is None:
        return started if name in own else -math.inf
    return slot.born
