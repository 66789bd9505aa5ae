"""The sender's streams: one slot each, which holds the newest value and nothing older.

Only this folder writes a slot's fields.
"""

import math
from collections import Counter
from typing import Final

from aoi_service.errors import InputError
from aoi_service.limits import MAX_META, MAX_STREAMS_PER_SENDER, MAX_VALUE
from aoi_service.pacing.controllers.acks import LONGEST_GAP
from aoi_service.pacing.settings import STREAM_RATE, Pacing
from aoi_service.protocol.streams.age import AgeMeter, AgeReading
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.latest.suggestions import Suggestions
from aoi_service.reasons import Reason
from aoi_service.values import check_name

_QUICK: Final = 1.5 / STREAM_RATE
"""Seconds between the values of a stream that is near its default limit."""

_MOST_GAIN: Final = 60.0
"""Seconds that one value counts for, so that a wild birth time cannot swamp the sum."""

_LONGEST_SILENCE: Final = 86400.0
"""Seconds. The same for a gap between a source's values, in the sum of their squares."""

_UNMETERED: Final = 1 << 63
"""Above every seq, so that no delivery is counted. Nobody reads a relayed stream's meter."""


class Slot:
    """A stream at the sender. Its value is None before the first, and once it is removed."""

    __slots__ = (
        "acknowledged_seq",
        "answered",
        "began",
        "born",
        "changed",
        "delivered_seq",
        "expiry",
        "is_sampled",
        "key",
        "lag",
        "late",
        "meta",
        "meter",
        "name",
        "newest",
        "offered",
        "once",
        "packed",
        "period",
        "queued",
        "refusal",
        "removed",
        "seq",
        "skipped",
        "squares",
        "unasked",
        "unsent",
        "wants_sample",
        "weight",
    )

    def __init__(self, now: float, name: str, seq: int, weight: float, period: float) -> None:
        self.name = name
        self.weight = weight
        self.key = b""
        """The id of the key that it was written with, if it is relayed."""
        self.answered = False
        """The receiver has taken or refused one of its updates."""
        self.period = period
        """The least time between its updates."""
        self.packed: bytes | None = None
        self.meta = b""
        self.born = now
        self.began = self.newest = -math.inf
        self.offered = 0
        """When its source gave the first value, when the last was born, and how many it gave."""
        self.late = self.squares = 0.0
        """How old the last was then, and the sum of the squares of the gaps between them."""
        self.is_sampled = False
        self.once = False
        """The value must not reach a second receiver, or one that has restarted."""
        self.expiry: Expiry | None = None
        self.queued = False
        """Its values wait in a queue. It only numbers and counts them."""
        self.skipped = 0
        """Values that a newer one replaced before they were sent."""
        self.removed = False
        self.seq = self.acknowledged_seq = self.delivered_seq = seq
        """`seq` counts the values that were sent. It skips those replaced before their turn."""
        self.unsent = False
        self.changed = True
        """False while the unsent value only repeats the last, under `--on-change`."""
        self.refusal: Reason | None = None
        self.wants_sample = False
        """It has a source, which is not being read now."""
        self.meter = AgeMeter(now)
        self.lag = 0.0
        """The last ACK's travel time: how far our knowledge of the receiver runs behind."""
        self.unasked = 0.0
        """How much further it runs behind, by the quiet updates since that ACK."""

    @property
    def settled(self) -> bool:
        """Whether the receiver has acknowledged what is in the slot."""
        return not self.unsent and self.acknowledged_seq >= self.seq

    def note_value(self, now: float, born: float) -> None:
        """Its source has given a value, which may be replaced before it is ever `put`. Any thread
        may call it, and a value counts only the first time."""
        if self.newest < born <= now:
            if self.offered:
                gap = born - self.newest
                self.squares += gap * gap if gap < _LONGEST_SILENCE else _LONGEST_SILENCE**2
            else:
                self.began = now
            self.newest, self.late, self.offered = born, now - born, self.offered + 1

    def read(self, now: float) -> AgeReading:
        """Our estimate of the age at the receiver."""
        known = now - self.lag
        if known - self.meter.last < 2 * LONGEST_GAP:  # Until an ACK is overdue, no news is good.
            known -= self.unasked
        return self.meter.read(known)

    def await_sample(self) -> None:
        """It has a source, to be read at its next turn."""
        self.wants_sample = self.is_sampled = True

    def count_sent(self, cost: float, unasked: float) -> None:
        """An update has left. If it asks for no ACK, it is `unasked` younger than the last."""
        self.meter.updates += 1
        if cost:
            self.meter.spent += cost
        self.unasked += unasked

    def count_delivery(self, now: float, seq: int, born: float, arrived: float) -> None:
        if seq > self.delivered_seq:
            self.delivered_seq, meter = seq, self.meter
            meter.deliver(arrived if arrived > meter.last else meter.last, born)
            self.lag, self.unasked = now - arrived, 0.0

    def acknowledge(self, seq: int) -> None:
        self.refusal, self.answered = None, True
        if seq > self.acknowledged_seq:
            self.acknowledged_seq = seq

    def refuse(self, seq: int, reason: Reason | None) -> None:
        """An update was turned away, for a `reason` that will last if one is given."""
        self.refusal, self.answered = reason or self.refusal, self.answered or bool(reason)
        if self.wants_sample and seq > self.seq:
            # It could not even be sent. Its source may have a value that can.
            self.seq, self.unsent = seq, False

    def count_as_sent(self) -> None:
        """What it holds takes its seq, although it may never have left."""
        self.seq, self.unsent = self.seq + self.unsent, False

    def waive(self) -> None:
        """What it holds needs no sending, and no ACK."""
        self.count_as_sent()
        self.acknowledged_seq = self.seq

    def expire_after(self, expiry: Expiry | None) -> None:
        """The value just put has this expiry. It then goes to no second receiver, and is news
        even if it repeats the last, whose time runs out."""
        self.expiry, self.queued = expiry, False
        if expiry is not None:
            self.once = self.changed = True

    def number_queued(self, expiry: Expiry | None, size: int) -> int:
        """The seq of a value that goes into its queue."""
        self.seq, self.unsent = self.seq + self.unsent + 1, False
        self.queued, self.expiry, self.acknowledged_seq = True, expiry, self.seq
        self.meter.updates += 1
        self.meter.bytes += size
        return self.seq

    def limit_to(self, period: float) -> None:
        self.period = period

    def relay(self, seq: int, weight: float, sampled: bool, key: bytes) -> None:
        """What it holds is passed on from another sender, and goes as `seq`."""
        self.seq, self.weight, self.wants_sample = seq - 1, weight, sampled
        self.delivered_seq, self.key = _UNMETERED, key


class Outbox:
    def __init__(self, pacing: Pacing, dropped: Counter[Reason]) -> None:
        self.slots: dict[str, Slot] = {}
        self.ending: dict[str, Slot] = {}
        """Removed streams, until the receiver has acknowledged that."""
        self.gain = 0.0
        """Over all values so far, the weight times how much younger each was than the last."""
        self.quick_changes = 0
        """How many of them were under `_QUICK` younger."""
        self.skipped = 0
        """The same as a slot's, over all that there have been."""
        self.suggestions = Suggestions(pacing)
        self._on_change = pacing.on_change
        self._dropped = dropped
        self._first_seq = 0
        """Where a new stream's seq starts: above that of any removal, which it may follow."""

    def check(self, stream: str, size: int, most: int = MAX_VALUE, advice: str = "") -> None:
        """Raises InputError unless `stream` can take `size` bytes, of `most` with its name."""
        room = most - check_name(stream)
        if size > room:
            self._dropped[Reason.OVERSIZE] += 1
            raise InputError(f"the value takes {size} bytes and only {room} fit{advice}")
        if len(self.slots) >= MAX_STREAMS_PER_SENDER and stream not in self.slots:
            self._dropped[Reason.STREAM_LIMIT] += 1
            raise InputError(f"a sender may have at most {MAX_STREAMS_PER_SENDER} streams")

    def slot(self, now: float, name: str) -> Slot:
        """The stream's slot, made if need be."""
        if slot := self.slots.get(name):
            return slot
        weight, period = self.suggestions.take(name)
        slot = self.ending.pop(name, None) or Slot(now, name, self._first_seq, weight, period)
        slot.weight, slot.period = weight, period
        self.slots[name], slot.removed = slot, False
        return slot

    def check_meta(self, meta: bytes) -> None:
        if len(meta) > MAX_META:
            self._dropped[Reason.OVERSIZE] += 1
            raise InputError(f"the metadata takes {len(meta)} bytes and only {MAX_META} fit")

    def put(self, slot: Slot, packed: bytes, born: float, meta: bytes, once: bool) -> None:
        if slot.unsent and slot.changed:
            slot.skipped += 1
            self.skipped += 1
        if self._on_change:
            repeats = packed == slot.packed and meta == slot.meta
            slot.changed = not repeats or (slot.unsent and slot.changed)
        if (gain := born - slot.born) > 0 and slot.changed:
            self.gain += slot.weight * (gain if gain < _MOST_GAIN else _MOST_GAIN)
            if gain < _QUICK:
                self.quick_changes += 1
        slot.packed, slot.born, slot.meta, slot.once, slot.unsent = packed, born, meta, once, True

    def lapse(self, now: float) -> list[Slot]:
        """Gives up the values whose time has run out while there is no connection."""
        owed = (slot for slot in self.slots.values() if not slot.settled)
        late = [slot for slot in owed if slot.expiry and now >= slot.born + slot.expiry.seconds]
        for slot in late:
            slot.waive()
        return late

    def skip(self, name: str, count: int) -> None:
        """Values were replaced on their way here."""
        self.skipped += count
        if slot := self.slots.get(name):
            slot.skipped += count

    def remove(self, now: float, name: str, born: float, meta: bytes = b"") -> Slot:
        """Raises InputError if the name is unusable, or too many removals are waiting."""
        check_name(name)
        if len(self.ending) >= MAX_STREAMS_PER_SENDER and name not in self.ending:
            self._dropped[Reason.STREAM_LIMIT] += 1
            raise InputError(f"{MAX_STREAMS_PER_SENDER} removals are waiting for the receiver")
        slot = self.ending[name] = self.slot(now, name)
        del self.slots[name]
        slot.packed, slot.meta, slot.born, slot.expiry = None, meta, born, None
        slot.removed = slot.unsent = slot.changed = True
        slot.wants_sample = slot.is_sampled = slot.once = False
        return slot

    def ended(self, slot: Slot) -> None:
        """Forgets a removed stream. Each of several links may say so."""
        if self.ending.get(slot.name) is slot:
            del self.ending[slot.name]
        self._first_seq = max(self._first_seq, slot.seq)
        slot.unsent, slot.acknowledged_seq = False, slot.seq + slot.unsent
