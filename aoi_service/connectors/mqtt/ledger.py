"""What a sink has for each topic, and whether it is the newest that the broker has seen.

Several receivers may hold the same stream, and MQTT has no compare-and-set. So each retained
message has a stamp, and a receiver subscribes to a topic before it first publishes there. If it
sees a later stamp, it leaves the topic alone until it has a new value. If it sees an earlier one,
which can happen when two messages cross, it publishes its own again. A stamp's time is when the
value reached its receiver, by that receiver's clock.
"""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count

from aoi_service.connectors.brokers.stamp import Stamp
from aoi_service.connectors.brokers.streams import has_sender
from aoi_service.connectors.mqtt.meta import PLAIN, Meta
from aoi_service.net.clock import now, wall
from aoi_service.net.events import Change

_DELETED = 1000
"""Topics that are still watched after a queued deletion, in case a message has crossed it."""

Version = tuple[bytes | str, int]


@dataclass(slots=True)
class Notice:
    """A retained message that is no stream's value: a deletion, a status or a correction."""

    name: str
    payload: bytes
    stamp: Stamp
    meta: Meta = PLAIN
    lasting: bool = False
    """It is kept after the broker has taken it, for a broker that restarts."""
    present: bool = True
    """It tells of this moment, so a stamp from the future does not beat it."""
    born: float = field(default_factory=now)


Item = Change | Notice


@dataclass(slots=True)
class Topic:
    """Each version names a value of the topic, and stops mattering when the next arrives."""

    published: Version | None = None
    handed: Version | None = None
    """The last unretained or queued value that a subscriber may have got."""
    kept: tuple[object, Version] | None = None
    """A queued value that the broker retains, with the connection on which that was seen."""
    beaten: Version | None = None
    restamped: Version | None = None
    restamped_to: float = 0.0
    kept_until: float | None = None
    """When the broker's retained message expires, if we know of one."""
    written_on: object = None
    """The connection on which we have published since subscribing."""
    standing: int | None = None
    """A hash of the value that we published, for as long as nobody is seen to replace it."""
    mending: Version | None = None
    """An echo that is to be published after all."""

    def keep_for(self, expiry: int | None) -> None:
        self.kept_until = math.inf if expiry is None else now() + expiry


def version(item: Item) -> Version:
    if isinstance(item, Notice):
        return item.stamp.sender, item.stamp.seq
    return item.peer.id, item.seq


def is_present(item: Item) -> bool:
    return item.present if isinstance(item, Notice) else has_sender(item)


class Ledger:
    def __init__(self, streams: Mapping[str, Change]) -> None:
        self.streams = streams
        self.notices: dict[str, Notice] = {}
        """One stands before a stream of its name, until that stream changes."""
        self.topics: dict[str, Topic] = {}
        self._deleted: dict[str, None] = {}
        self._receiver = secrets.token_hex(8)
        self._counter = count(1)

    def get(self, name: str) -> Item | None:
        return self.notices.get(name) or self.streams.get(name)

    def topic(self, name: str) -> Topic:
        return self.topics.get(name) or self.topics.setdefault(name, Topic())

    def own_stamp(self, when: float) -> Stamp:
        """For what this receiver has to say of the moment `when`."""
        return Stamp(self._receiver, next(self._counter), wall(when))

    def stamp(self, item: Item, topic: Topic, meta: Meta = PLAIN) -> Stamp:
        if isinstance(item, Notice):
            stamp = item.stamp
        else:
            time = wall(item.arrived)
            stamp = Stamp(item.peer.id.hex(), item.seq, time, meta.origin(item.name))
        if topic.restamped is not None and topic.restamped == version(item):
            return stamp._replace(time=topic.restamped_to)
        return stamp

    def compare(self, item: Item, theirs: Stamp) -> int:
        """1 if `item` is later than a message that the broker sent, −1 if earlier, else 0."""
        topic = self.topic(item.name)
        ours = self.stamp(item, topic)
        # A stamp from the future shows that a clock is wrong, and then having the sender decides.
        skewed = theirs.sender != ours.sender and theirs.time > wall(now())
        if skewed and is_present(item) and topic.restamped != version(item):
            topic.restamped, topic.restamped_to = version(item), theirs.time + 0.001
            ours = self.stamp(item, topic)
        return ours.is_after(theirs) - theirs.is_after(ours)

    def note_deleted(self, name: str) -> None:
        self._deleted.pop(name, None)
        self._deleted[name] = None
        if len(self._deleted) > _DELETED:
            del self._deleted[next(iter(self._deleted))]

    def forgotten(self) -> list[str]:
        """The topics with nothing left to publish. It looks only when they are the most."""
        kept = self.streams, self.notices, self._deleted
        if len(self.topics) <= 2 * sum(map(len, kept)):
            return []
        return [name for name in self.topics if not any(name in each for each in kept)]
