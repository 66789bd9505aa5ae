"""How a receiver's CPU is shared between keys."""

from aoi_service import limits
from aoi_service.protocol.session.turns import Turns


def play(turns, now, cost):
    done = []
    for key in turns.next_round(now):
        turns.charge(now, key, cost)
        done.append(key)
    return done


def test_a_busy_key_waits_for_itself_and_loses_nothing():
    turns = Turns()
    for _ in range(10):
        assert turns.wait(b"busy", b"busy", 100) is None
    assert not turns.is_free(0.0, b"busy")
    assert turns.is_free(0.0, b"quiet")
    turns.wait(b"quiet", b"quiet", 100)
    assert play(turns, 0.0, 0.0006) == [b"busy", b"busy", b"quiet"]
    assert sum(len(play(turns, 0.0, 0.0006)) for _ in range(5)) == 8
    assert turns.is_free(0.0, b"busy")


def test_slow_packets_add_little_to_the_others_mean_age_and_one_pause_is_forgiven():
    turns, now, area = Turns(), 0.0, 0.0
    turns.charge(now, b"slow", 0.1)
    play(turns, now, 0.0)
    assert turns.is_free(now, b"slow")
    while now < 100:
        turns.wait(b"slow", b"slow", 100)
        stall = 0.05 * len(play(turns, now, 0.05))
        area += stall**2 / 2
        now = max(now + stall, turns.deadline())
    assert 0.003 < area / now < 0.005


def test_the_key_with_most_waiting_loses_packets(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WAITING_BYTES", 300)
    turns = Turns()
    assert [turns.wait(b"a", b"a", 100) for _ in range(4)] == [None, None, None, b"a"]
    assert turns.wait(b"b", b"b", 100) == b"a"
    assert play(turns, 0.0, 0.0) == [b"a", b"a", b"b"]
