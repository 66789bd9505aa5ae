"""The scheduler alone, with a link that takes one value at each tick."""

import math
from collections import Counter

import pytest

from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.latest import scheduler as module
from aoi_service.protocol.streams.latest.outbox import Outbox
from aoi_service.protocol.streams.latest.scheduler import Scheduler


class Queue:
    def __init__(self, **pacing):
        self.outbox = Outbox(Pacing.of(max_rate=None, **pacing), Counter())
        self.scheduler, self.now, self.number = Scheduler(1.1), 0.0, 0

    def put(self, name, packed=b"x" * 9):
        slot = self.outbox.slot(self.now, name)
        self.outbox.put(slot, packed, self.now, b"", False)
        self.scheduler.changed(self.now, slot)

    def take(self):
        self.scheduler.wake(self.now)
        if turn := self.scheduler.peek(self.now):
            self.number += 1
            self.scheduler.sent(self.now, turn, self.number, len(turn.slot.packed) + 1)
            self.scheduler.offer(self.now, turn)
            return turn.slot.name
        return None

    def shares(self, values, ticks=3000):
        """Every stream changes at every tick, of 1 ms."""
        counts = Counter()
        for _ in range(ticks):
            self.now += 0.001
            for name, packed in values.items():
                self.put(name, packed)
            counts[self.take()] += 1
        return counts


CROWD = dict.fromkeys("abcdefghijklmnopqrst", b"x" * 9)


@pytest.mark.parametrize(("weight", "size"), [(9, 10), (1, 90), (16, 40), (0.25, 10)])
def test_a_rate_is_near_the_root_of_weight_over_size(weight, size):
    counts = Queue(weight={"odd": weight}).shares(CROWD | {"odd": b"x" * (size - 1)})
    assert counts["odd"] / counts["a"] == pytest.approx(math.sqrt(weight * 10 / size), rel=0.15)


def test_a_limit_holds_for_each_matching_stream_and_a_later_pattern_wins():
    counts = Queue(limit={"cam/*": 5, "cam/rear": 20}).shares(
        dict.fromkeys(["cam/front", "cam/left", "cam/rear", "pose"], b"x")
    )
    assert (counts["cam/front"], counts["cam/left"], counts["cam/rear"]) == (15, 15, 60)
    assert counts["pose"] == 2910


def test_a_light_value_that_nothing_replaces_does_not_starve():
    queue = Queue(weight={"*": 1000, "light": 1})
    queue.put("light")
    assert queue.take() == "light"
    queue.put("light")
    assert queue.shares(CROWD, 1000)["light"] == 1


def test_a_rare_change_goes_at_once():
    queue = Queue()
    queue.put("rare")
    queue.shares(CROWD, 500)
    queue.put("rare")
    assert queue.take() == "rare"


def test_first_values_and_live_streams_share_the_bytes_evenly():
    queue = Queue()
    queue.shares(CROWD, 100)
    for number in range(3000):
        queue.put(f"retained/{number}")
    counts = queue.shares(CROWD, 1000)
    assert sum(counts[name] for name in CROWD) == pytest.approx(500, abs=5)


def test_small_and_heavy_first_values_go_first():
    queue = Queue(weight={"heavy": 5})
    queue.put("large", bytes(5000))
    for name in ("one", "two", "heavy"):
        queue.put(name)
    assert [queue.take() for _ in range(5)] == ["heavy", "one", "two", "large", None]


def test_on_change_confirms_at_the_heartbeat_and_sends_a_change_at_once():
    queue = Queue(on_change=True)
    assert queue.shares({"s": b"same"})["s"] == 3
    assert queue.shares({"s": b"other"}, 1)["s"] == 1


def test_on_change_does_not_hold_back_a_value_that_was_lost():
    queue = Queue(on_change=True)
    queue.shares({"s": b"same"}, 5)
    queue.scheduler.lost(queue.now, queue.scheduler.turns[queue.outbox.slots["s"]], 1)
    assert queue.take() == "s"


@pytest.mark.interpreted
def test_the_work_of_a_pick_is_flat_and_the_heaps_are_bounded(monkeypatch):
    calls, gain = Counter(), module._gain
    monkeypatch.setattr(module, "_gain", lambda *given: calls.update([streams]) or gain(*given))
    for streams in (200, 20_000):
        queue = Queue()
        for name in [*range(streams)] * 5:
            queue.now += 1e-5
            queue.put(str(name))
        calls[streams] = 0
        for _ in range(1000):
            queue.now += 1e-3
            queue.put(queue.take())
        assert len(queue.scheduler._shares[b""].live) <= 2 * streams + 64
    assert 1000 <= calls[20_000] <= 1.5 * calls[200]
