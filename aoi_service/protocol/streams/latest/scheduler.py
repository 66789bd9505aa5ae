"""Which stream goes next: the age index.

A stream's index is weight × gain² ÷ bytes, where the gain is how much younger the receiver's copy
would become. Taking the highest first gives each stream a rate near √(weight ÷ size), which
minimises the weighted mean age. A value that nothing replaces counts its wait as gain, so none
starves. First values have no gain to rank them by. They form a backlog, smallest first, which
gets half the bytes for as long as both it and the live streams have something to send.

All of that holds within a key. A receiver relays the streams of several, and the keys that have
something to send get equal bytes.
"""

import math
from collections import OrderedDict, defaultdict, deque
from fractions import Fraction
from heapq import heapify, heappop, heappush, heapreplace
from itertools import count
from typing import Final

from aoi_service.limits import MAX_DATAGRAM
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.latest.turn import Turn

_TIMER_SLACK: Final = 0.005
"""Seconds by which an update may be late for its rate limit without putting off the next."""

_POLL: Final = 0.01
"""Seconds between reads of a source that has no limit and keeps giving the same value."""

_RERANKS: Final = 2
"""Waiting streams whose index is brought up to date at each pick."""

_YIELD: Final = 1 / 3
"""Of its index, for an update in fragments. Small streams then go 1.7 times as often in between,
which it hardly notices."""
_MOST_UNRANKED: Final = 64
"""Streams whose ranking may be put off, which bounds the work of a pick."""

_SIZE_CLASS: Final = 1024
"""Bytes. First values within this of each other keep their order, so like names go together."""

_Heap = list[tuple[float, int, Turn]]


class _Share:
    """The ready turns of one key."""

    __slots__ = ("first", "in_line", "lead", "live", "mean_weight", "spent", "streams", "weight")

    def __init__(self) -> None:
        self.live: _Heap = []
        self.first: _Heap = []
        self.lead = 0.0
        """Bytes by which the first values are ahead of their half."""
        self.spent = 0.0
        """Bytes that it has had, on a scale that all keys share."""
        self.in_line = False
        self.streams, self.weight, self.mean_weight = 0, Fraction(), 1.0
        """Of those that have been sent. The sum is exact, since weights may be far apart."""

    def weigh(self, streams: int, weight: float) -> None:
        self.streams += streams
        self.weight += streams * Fraction(weight)
        self.mean_weight = float(self.weight / self.streams) if self.streams else 1.0


class Scheduler:
    """A turn is ready, waiting for a time, or idle. Only its newest entry in a heap counts.

    A value that only repeats the last waits until `heartbeat` has passed since that was sent.
    """

    def __init__(self, heartbeat: float) -> None:
        self.turns: dict[Slot, Turn] = {}
        self.backlog = 0.0
        """About how many bytes are ready to go."""
        self.ready_since = -math.inf
        """Since when something always has been."""
        self._heartbeat = heartbeat
        self._shares: defaultdict[bytes, _Share] = defaultdict(_Share)
        self._line: list[tuple[float, int, _Share]] = []
        """A heap of the keys that have ranked turns, by what each had spent when last looked at."""
        self._level = 0.0
        """What the key at its head has spent. One that was idle starts from here."""
        self._waiting: _Heap = []
        self._ready: OrderedDict[Turn, bool] = OrderedDict()
        """Least recently ranked first, with whether each is in the backlog of first values."""
        self._read: dict[Turn, None] = {}
        """The turns whose sources were read for the next packet."""
        self._planned: deque[Turn] = deque()
        """The turns that were picked for it then. They go first, in that order."""
        self._unranked: dict[Turn, None] = {}
        """Ready turns that join a heap only once there is a choice to make."""
        self._tickets = count()

    @property
    def ready(self) -> int:
        return len(self._ready)

    @property
    def backlog_weight(self) -> float:
        """That of a stream which is waiting, over the mean of its key's, up to 1."""
        for turn in self._ready:
            return min(turn.slot.weight / self._shares[turn.slot.key].mean_weight, 1.0)
        return 1.0

    @property
    def due(self) -> float:
        """When a stream next has something to send; −∞ if one has now, ∞ if none will."""
        if self._ready:
            return -math.inf
        waiting = self._waiting
        return waiting[0][0] if waiting and _top(waiting) else math.inf

    def changed(self, now: float, slot: Slot) -> None:
        """The slot has a new value, a source, or has been removed."""
        turn = self.turns.get(slot) or self.turns.setdefault(slot, Turn(slot))
        if slot.wants_sample:
            turn.passed = False
        elif turn.held == -math.inf and slot.unsent:
            # A stream that moves before its first value has gone is live.
            turn.held, turn.before = turn.before if turn.owed else -math.inf, slot.born
        turn.owed = turn.owed or slot.unsent
        self.offer(now, turn)

    def owe(self, now: float, slot: Slot) -> None:
        """Takes up a stream that it had no turn for, although another link may have sent it."""
        turn = self.turns[slot] = Turn(slot)
        turn.owed = True
        self.offer(now, turn)

    def offer(self, now: float, turn: Turn) -> None:
        """Puts a turn where its state says that it belongs."""
        slot, until = turn.slot, turn.not_before
        if turn.carrying:
            self._shares[slot.key].spent += MAX_DATAGRAM  # Fragments are paid for as they go.
            self._enqueue(now, turn)
            return
        if not slot.changed and slot.unsent and not turn.missed:
            confirm = turn.last_sent + self._heartbeat
            if slot.wants_sample and now < confirm:
                turn.owed, confirm = False, slot.born + (slot.period or _POLL)
            until = max(until, confirm)
        if not turn.owed and not slot.wants_sample:
            self.withdraw(turn)
        elif until > now:
            self.withdraw(turn)
            self._push(self._waiting, until, turn)
        else:
            self._enqueue(now, turn)

    def withdraw(self, turn: Turn) -> None:
        turn.ticket = -1
        if turn.queued:
            del self._ready[turn]
            self._unranked.pop(turn, None)
            self.backlog = self.backlog - turn.queued if self._ready else 0.0
            turn.queued = 0.0

    def _enqueue(self, now: float, turn: Turn) -> None:
        slot = turn.slot
        size = turn.ratio * (len(slot.packed or b"") + 1)
        if not self._ready:
            self.ready_since = now
        self.backlog += size - turn.queued
        turn.queued = size
        self._ready[turn] = turn.held == -math.inf and not turn.carrying
        self._unranked[turn], turn.ticket = None, -1
        if len(self._unranked) > _MOST_UNRANKED:
            self._rank_the_rest(now)

    def _rank_the_rest(self, now: float) -> None:
        for turn in self._unranked:
            self._rank(now, turn)
        self._unranked.clear()

    def _rank(self, now: float, turn: Turn) -> None:
        slot, size = turn.slot, turn.queued
        share = self._shares[slot.key]
        if not share.in_line:
            share.in_line, share.spent = True, max(share.spent, self._level)
            heappush(self._line, (share.spent, next(self._tickets), share))
        if self._ready[turn]:
            just_read = slot.wants_sample and slot.unsent  # It has had its wait.
            place = 0.0 if just_read else (1 + size // _SIZE_CLASS) / slot.weight
            self._push(share.first, place, turn)
            return
        turn.gain = _gain(now, turn)
        index = slot.weight * turn.gain * turn.gain / size
        self._push(share.live, -max(index, turn.carrying), turn)

    def _push(self, heap: _Heap, key: float, turn: Turn) -> None:
        turn.ticket = next(self._tickets)
        heappush(heap, (key, turn.ticket, turn))
        if len(heap) > 2 * len(self.turns) + 64:
            heap[:] = [entry for entry in heap if entry[1] == entry[2].ticket]
            heapify(heap)

    def wake(self, now: float) -> None:
        """Makes ready the turns whose time has come."""
        waiting = self._waiting
        while waiting and (turn := _top(waiting)) and waiting[0][0] <= now:
            heappop(waiting)
            self._enqueue(now, turn)

    def peek(self, now: float, room: float = 0.0) -> Turn | None:
        """The turn that goes next. It stays ready until it is `sent`, or otherwise moved.

        If `room` bytes will easily hold all that is ready, the order does not matter.
        """
        while self._planned:
            if (turn := self._planned.popleft()).queued and not turn.needs_sample:
                return turn
        ready = self._ready
        if len(ready) <= 1 or 2 * self.backlog < room:
            if oldest := next(iter(ready), None):
                share = self._shares[oldest.slot.key]
                share.lead, share.spent = 0.0, self._level  # Nobody had to wait for these bytes.
            return oldest
        if self._unranked:
            self._rank_the_rest(now)
        for _ in range(_RERANKS):
            turn = next(iter(ready))
            ready.move_to_end(turn)
            if not ready[turn] and _gain(now, turn) > turn.gain:
                self._rank(now, turn)
        line = self._line
        while line:
            spent, _, share = line[0]
            live, first = _top(share.live), _top(share.first)
            if not (live or first):
                heappop(line)
                share.in_line = False
            elif spent < share.spent and len(line) > 1:
                heapreplace(line, (share.spent, next(self._tickets), share))
            else:
                self._level = share.spent
                if live and first:
                    return first if share.lead <= 0 else live
                share.lead = 0.0
                return live or first
        return None

    def due_samples(self, now: float, room: float, most: int) -> list[Slot]:
        """The sources to read for a packet of `room` bytes and `most` updates.

        Should one hang, its last value still goes if it is owed.
        """
        taken: list[Turn] = []
        level = self._level
        before = [(share, share.lead, share.spent) for share in self._shares.values()]
        self._planned.clear()
        while room > 0 and len(taken) < most and (turn := self.peek(now)):
            room -= turn.queued
            self._charge(turn, turn.queued)
            self.withdraw(turn)
            taken.append(turn)
        for share, lead, spent in before:  # Only what is sent counts towards a share.
            share.lead, share.spent = lead, spent
        self._level = level
        due = [turn for turn in taken if turn.needs_sample]
        self._read.update(dict.fromkeys(due))
        self._planned.extend(taken if due else ())
        for turn in due:
            turn.slot.wants_sample = False
        for turn in taken:
            if turn.owed or turn.carrying:
                self._enqueue(now, turn)
        return [turn.slot for turn in due]

    def _charge(self, turn: Turn, size: float) -> None:
        share = self._shares[turn.slot.key]
        share.lead += size if self._ready.get(turn) else -size
        share.spent += size if size < MAX_DATAGRAM else MAX_DATAGRAM

    def packet_left(self) -> None:
        """A sample that did not fit is taken again, since it would age until the next packet."""
        for turn in self._read:
            turn.passed = turn.slot.wants_sample and turn.slot.unsent
        self._read.clear()
        self._planned.clear()

    def sent(self, now: float, turn: Turn, number: int, size: int) -> None:
        """The slot's value has been coded in `size` bytes. Then `offer` the turn again."""
        slot = turn.slot
        if turn.weighed != (slot.key, slot.weight):
            self._weigh(turn, (slot.key, slot.weight))
        self._charge(turn, size)
        if turn.held > -math.inf:  # A first frame has the name, and no base.
            turn.ratio += (size / (len(slot.packed or b"") + 1) - turn.ratio) / 2
        slot.seq += slot.unsent
        slot.unsent = turn.owed = turn.missed = False
        turn.before, turn.held = turn.held, slot.born
        turn.last_sent, turn.last_number = now, number
        late = now - turn.not_before
        on_time = 0 < late < _TIMER_SLACK and late < slot.period / 2
        turn.not_before = (turn.not_before if on_time else now) + slot.period
        if slot.refusal is not None:
            turn.not_before = max(turn.not_before, now + self._heartbeat)

    def index(self, now: float, turn: Turn, size: int) -> float:
        """What an update of `size` bytes that was just `sent` keeps its place by."""
        gain = max(turn.held - turn.before if turn.before > -math.inf else 0.0, now - turn.held)
        return turn.slot.weight * max(gain, _POLL) ** 2 / size * _YIELD

    def lost(self, now: float, turn: Turn, number: int) -> None:
        """The update that began in packet `number` did not arrive."""
        if number == turn.last_number:
            if turn.before == -math.inf:
                turn.before, turn.held = turn.held, turn.before
            else:
                turn.held = turn.before
            turn.last_number, turn.owed, turn.missed = -1, True, True
            self.offer(now, turn)

    def restart(self, now: float) -> None:
        """The receiver may be a new one, which has nothing."""
        for turn in self.turns.values():
            slot = turn.slot
            if slot.once and not slot.unsent:
                slot.acknowledged_seq = slot.seq
            slot.refusal = None
            again = slot.removed or not slot.settled if slot.packed is None else not slot.once
            turn.owed = slot.unsent or again
            turn.held, turn.before, turn.last_number = -math.inf, slot.born, -1
            turn.carrying, turn.missed = 0.0, True
            turn.not_before = turn.last_sent + slot.period
            self.offer(now, turn)

    def forget(self, slot: Slot) -> None:
        self.withdraw(turn := self.turns.pop(slot))
        self._read.pop(turn, None)
        self._weigh(turn, None)

    def _weigh(self, turn: Turn, weighed: tuple[bytes, float] | None) -> None:
        for streams, each in ((-1, turn.weighed), (1, weighed)):
            if each is not None:
                self._shares[each[0]].weigh(streams, each[1])
        turn.weighed = weighed


def _gain(now: float, turn: Turn) -> float:
    if turn.carrying:
        return now - turn.last_sent
    if turn.slot.wants_sample and (turn.passed or not turn.owed):
        return now - turn.held
    born = turn.slot.born
    return max(born - turn.held, now - max(born, turn.last_sent))


def _top(heap: _Heap) -> Turn | None:
    while heap:
        _, ticket, turn = heap[0]
        if ticket == turn.ticket:
            return turn
        heappop(heap)
    return None
