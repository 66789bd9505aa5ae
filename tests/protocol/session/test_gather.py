"""When packets that are not full leave, on a link with room to spare. Its period is 10 ms."""

import random
from statistics import fmean

from tests.protocol.world import Host, World

DELAY, PERIOD = 0.035, 0.01


def play(rates, seconds=3):
    """Returns the packets a second after the first second, and each stream's waits."""
    world, rng = World(delay=DELAY), random.Random(0)
    host, changes = Host(world), []
    world.run(1)
    for name, rate in rates.items():
        phase = rng.random()
        changes += [(1 + (n + phase) / rate, name) for n in range(int(seconds * rate))]
    for time, name in sorted(changes):
        world.advance(time)
        host.publish(name, time)
    waits = {name: [] for name in rates}
    for each in world.deliveries:
        if each.value > 2:
            waits[each.stream].append(each.time - each.value - DELAY)
    return sum(time > 2 for time, _ in world.sent) / (seconds - 1), waits


def test_a_mix_of_rates_takes_fewer_packets_than_a_fixed_period_at_the_same_age():
    rates = {f"s{n}": (1, 1, 2, 5, 10)[n % 5] for n in range(150)}
    packets, waits = play(rates)
    assert packets < 0.85 / PERIOD
    assert fmean(fmean(each) for each in waits.values() if each) < 0.55 * PERIOD
    assert max(max(each, default=0) for each in waits.values()) < 2.3 * PERIOD


def test_a_stream_near_its_limit_loses_no_values_to_gathering():
    _, waits = play({"pose": 90} | {f"s{n}": 2 for n in range(50)})
    assert len(waits["pose"]) >= 2 * 90 - 6  # The last few are still on their way.


def test_a_wild_birth_time_does_not_end_gathering():
    world = World(delay=DELAY)
    host = Host(world)
    host.publish("old", 0, age=1e300)
    host.publish("old", 1)
    for tick in range(2000):
        host.publish(f"s{tick % 100}", tick)
        world.run(0.001)
    assert sum(time > 1 for time, _ in world.sent) < 1.1 / PERIOD
