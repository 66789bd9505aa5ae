import pytest

from bench.netem.meter import summarise


def test_the_meter_on_a_hand_worked_sawtooth():
    # The third value is older than the second, and the last comes after the end.
    figures = summarise([(1.0, 0.5), (3.0, 2.0), (3.5, 1.0), (9.0, 8.9)], duration=4.0)
    assert figures["age"] == ((0.5 + 2.5) / 2 * 2 + (1 + 3) / 2 * 2) / 4
    assert figures["p99_age"] == pytest.approx(3 - 0.04)
    assert figures["updates_per_second"] == 0.5
