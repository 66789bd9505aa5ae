"""The fleet's 100,000 streams again, from 100 senders of 1,000 each."""

from bench.capacity import fleet
from bench.harness.daemons import Daemons


def measure(daemons: Daemons) -> dict[str, float]:
    return fleet.measure(daemons, senders=100)
