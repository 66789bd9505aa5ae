import asyncio

import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.sources.replay import feed
from aoi_service.connectors.sources.workload import Message
from aoi_service.errors import InputError
from aoi_service.net.clock import now


class Driver:
    """Notes what is published, and how many earlier turns of the loop had a publish."""

    def __init__(self):
        self.published, self.turns, self.flushed = [], set(), None

    def publish(self, stream, value, born, **_):
        if value == b"huge":
            raise InputError("too large")
        assert born <= now()
        self.published.append((stream, value, born, len(self.turns)))
        asyncio.get_running_loop().call_soon(self.turns.add, len(self.turns))

    async def room(self, stream, size):
        pass

    async def flush(self, streams):
        self.flushed = len(self.published)


def test_messages_go_at_their_times_and_those_of_one_moment_in_one_turn():
    driver = Driver()
    times = [0, 0, 1e-6, 0.03, 0.03]
    asyncio.run(feed([Message(t, f"s{n}", b"%d" % n) for n, t in enumerate(times)], Node(driver)))
    _, values, births, turns = zip(*driver.published, strict=True)
    assert values == (b"0", b"1", b"2", b"3", b"4")
    assert [born - births[0] for born in births] == pytest.approx(times, abs=1e-7)
    assert turns == (0, 0, 1, 2, 2)
    assert driver.flushed == 5


def test_only_a_refused_last_value_is_an_error_and_the_rest_is_delivered_first():
    messages = [Message(0, "a", b"huge"), Message(0, "b", b"huge"), Message(0, "a", b"fine")]
    driver = Driver()
    with pytest.raises(InputError, match="last message of stream 'b' was not sent: too large"):
        asyncio.run(feed(messages, Node(driver)))
    assert driver.flushed == 1
