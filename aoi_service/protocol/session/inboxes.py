"""Inboxes: a receiver's for each run of a sender, and a subscriber's for its receiver's."""

import math
from collections.abc import Callable
from weakref import WeakValueDictionary

from aoi_service import limits
from aoi_service.protocol.connection.receiving import ReceivingHalf
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.shares import Shares
from aoi_service.protocol.streams.queued.inbox import Inbox, Intake, Seen
from aoi_service.protocol.wire.packets import ID_SIZE
from aoi_service.reasons import Reason

_MEMORY = 24 * 3600.0
"""Seconds for which the inbox of a sender that fell silent is kept. If it returns later, it takes
this receiver for one that has restarted."""


class Inboxes:
    """An inbox lasts while a handshake or a connection has it, and then for a stated time."""

    def __init__(self, intake: Intake, random: Callable[[int], bytes]) -> None:
        self._intake, self._random = intake, random
        self._all: WeakValueDictionary[tuple[bytes, bytes], Inbox] = WeakValueDictionary()
        self._connections: dict[Inbox, int] = {}
        self._absent: Shares[Inbox] = Shares()
        self._left: dict[Inbox, float] = {}
        """When each of those left, oldest first."""

    def find(self, key: Key, sender: bytes) -> Inbox:
        inbox = self._all.get(name := (key.secret, sender))
        if inbox is None or inbox.is_closed:
            inbox = self._all[name] = Inbox(self._intake, key.id, self._random(ID_SIZE))
        return inbox

    def join(self, inbox: Inbox) -> None:
        self._connections[inbox] = self._connections.get(inbox, 0) + 1
        self._absent.discard(inbox.key, inbox)
        self._left.pop(inbox, None)

    def leave(self, now: float, inbox: Inbox, stopped: bool) -> None:
        """One of its connections has ended. A sender that has `stopped` will not return."""
        self._connections[inbox] -= 1
        if self._connections[inbox]:
            return
        del self._connections[inbox]
        self._absent.add(inbox.key, inbox)
        self._left[inbox] = now
        if stopped:
            self._forget(inbox)
        elif len(self._absent) > limits.MAX_ABSENT:
            self._forget(self._absent.oldest(self._absent.largest()))

    def _forget(self, inbox: Inbox) -> None:
        self._absent.discard(inbox.key, inbox)
        del self._left[inbox]
        inbox.close()

    def expire(self, now: float) -> None:
        """A key that is short of room gives up what its absent senders hold."""
        while self._left and now - next(iter(self._left.values())) > _MEMORY:
            self._forget(next(iter(self._left)))
        while self._intake.short:
            for inbox in list(self._absent.of(self._intake.short.pop())):
                self._forget(inbox)


class SubscriberInbox:
    """Only the receiver's newest run is listened to, or a slow link could undo the order."""

    def __init__(self, intake: Intake) -> None:
        self._intake, self._seen = intake, Seen(limits.MAX_STREAMS)
        self._all: WeakValueDictionary[bytes, Inbox] = WeakValueDictionary()
        self._newest: Inbox | None = None
        self._since = -math.inf

    def find(self, receiver: bytes) -> Inbox:
        if (inbox := self._all.get(receiver)) is None or inbox.is_closed:
            inbox = self._all[receiver] = Inbox(self._intake, b"", receiver, self._seen)
        return inbox

    def confirm(self, connection: ReceivingHalf) -> None:
        """Its first data has come, so that run was alive after the connection opened."""
        older = connection.inbox
        if connection.opened >= self._since:
            older, self._newest, self._since = self._newest, connection.inbox, connection.opened
        if older is not None and older is not self._newest and not older.is_closed:
            older.close()
            detail = (
                "the receiver has restarted: any queued values that it had yet to send are lost"
            )
            self._intake.losses.log(Reason.FORGOTTEN, detail)
