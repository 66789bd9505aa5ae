"""`--budget-both-ways` in virtual time."""

import pytest

from aoi_service.pacing.budget import parse_budget
from aoi_service.protocol.wire import packets
from tests.protocol.session.sharing.scene import Reader, Scene, Wire
from tests.protocol.world import Host

HEADERS = 48


class BothWays:
    """A vehicle and a hub, each with far more to say than the budget allows."""

    def __init__(self, budget, *, down=True):
        self.scene = scene = Scene()
        self.budget, self.up = parse_budget(budget), Wire(0.01)
        scene.forward = scene.reverse = lambda packet: self.up(0.0, packet)
        vehicle = Host(scene, budget=budget)
        self.reader = Reader(scene, "down", beside=vehicle, budget=self.budget)
        period = 250 / self.budget.rate
        scene.every(period, lambda: vehicle.publish("up", scene.rng.randbytes(300)))
        scene.publish("down", 0)
        if down:
            scene.every(period, lambda: scene.publish("down", scene.rng.randbytes(300)))

    def shares(self, allowed=250_000):
        """Of the budget, what the sender and the subscription use while it allows so many bytes."""
        self.scene.run(allowed / self.budget.rate)
        ways = self.up.packets, self.reader.there.packets + self.reader.back.packets
        return [sum(len(packet) + HEADERS for packet in way) / allowed for way in ways]


@pytest.mark.parametrize("budget", ["2MB/day", "50MB/day", "20kB/s"])
def test_two_busy_directions_share_the_budget(budget):
    both = BothWays(budget)
    up, down = both.shares()
    assert min(up, down) > 0.4
    assert up + down < 1.04  # A debt of some 16 packets stands, however long it runs.
    assert len(both.reader.there.of_kind(packets.HELLO)) == 1
    assert both.reader.age("down") < 3000 / both.budget.rate


def test_the_sender_has_what_the_subscription_leaves():
    up, down = BothWays("50MB/day", down=False).shares()
    assert 0.85 < up < 1.04 - down


def test_a_receiver_that_ignores_the_budget_is_paused(monkeypatch):
    decode = packets.decode_hello
    monkeypatch.setattr(packets, "decode_hello", lambda body: decode(body)._replace(budget=None))
    both = BothWays("50MB/day")
    up, down = both.shares(600_000)
    assert len(both.reader.there.of_kind(packets.HELLO)) > 1
    assert 0.4 < down < 0.55
    assert up + down < 1.05


def test_asking_a_silent_receiver_keeps_to_the_budget():
    both = BothWays("2MB/day")
    both.scene.wait(lambda: both.reader.seen)
    both.reader.cut()
    assert both.shares(100_000)[1] < 0.55
