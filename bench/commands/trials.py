"""What is published in each trial, and the figures that come of what was seen."""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.simulator import added_age
from aoi_service.lab.simulator.added_age import Sighting, Window
from bench.state.cases import Link

COMMAND, FILE = "command", "file"
COMMAND_SIZE, FILE_SIZE = 40, 200_000
"""Bytes."""

BEGIN = 8.0
"""Seconds of state before commands, a transfer and the measuring begin."""


class Trial(NamedTuple):
    link: Link
    duration: float
    state: Sequence[Message] = ()
    """It starts again whenever it ends."""
    commands: bool = False
    expiry: float | None = None
    value_size: int = 0
    """Of a transfer's values, if there is one."""

    @property
    def settings(self) -> dict[str, object]:
        if not (self.commands or self.value_size):
            return {}
        return {"queues": [COMMAND, FILE], "expires": self.expiry and {COMMAND: self.expiry}}

    def messages(self, seed: int) -> list[Message]:
        """In order. Commands come once in each second, at a random moment of it."""
        rng, made = random.Random(seed), []
        if self.state:
            start = math.floor(self.state[0].time)
            length = math.floor(self.state[-1].time) + 1 - start
            for lap in range(math.ceil(self.duration / length)):
                made += [m._replace(time=m.time - start + lap * length) for m in self.state]
        for second in range(int(BEGIN), int(self.duration)) if self.commands else ():
            made.append(Message(second + rng.random(), COMMAND, rng.randbytes(COMMAND_SIZE)))
        for _ in range(FILE_SIZE // self.value_size) if self.value_size else ():
            made.append(Message(BEGIN, FILE, rng.randbytes(self.value_size)))
        return sorted((m for m in made if m.time < self.duration), key=lambda m: m.time)


class Outcome(NamedTuple):
    added_age: float | None
    delays: list[float]
    """Of each command. One that never arrived has ∞."""
    transfer: float
    """Seconds, or ∞ if it did not end. The other figures cover only those."""


def measure(trial: Trial, messages: list[Message], seen: list[Sighting]) -> Outcome:
    """Raises AssertionError if a queued value came twice or out of order."""
    arrivals = {}
    for name in (COMMAND, FILE):
        sent = [m.payload for m in messages if m.stream == name]
        arrivals |= {payload: time for time, stream, payload in seen if stream == name}
        got = [payload for _, stream, payload in seen if stream == name]
        assert got == [each for each in sent if each in arrivals], f"{name}: not as it was sent"
    parts = [arrivals.get(m.payload, math.inf) for m in messages if m.stream == FILE]
    done = max(parts, default=math.inf)
    end = min(done, trial.duration)
    commands = [m for m in messages if m.stream == COMMAND and m.time < end]
    delays = [arrivals.get(m.payload, math.inf) - m.time for m in commands]
    age = None
    if state := [m for m in messages if m.stream not in (COMMAND, FILE)]:
        sightings = [each for each in seen if each[1] not in (COMMAND, FILE) and each[0] < end]
        age = added_age.measure(state, sightings, Window(0.0, BEGIN, end)).mean
    return Outcome(age, delays, done - BEGIN)
