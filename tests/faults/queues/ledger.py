"""What was published and what each reader was handed, and the promises between the two.

It reads only what a user could: values, seqs, `missed`, fates and the losses that were logged.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from aoi_service.reasons import Reason

_DRIFT = 2e-4
"""An expiry is counted on clocks, and none runs true."""


@dataclass(eq=False)
class Value:
    number: int
    """Values are numbered as they are published."""
    name: str
    packed: bytes
    born: float
    expiry: float | None
    publisher: Any
    """One run of the sender, or of the hub."""
    queue: str | None
    ticket: Any = None
    seq: int | None = None
    hubs: list[Any] = field(default_factory=list)
    """The runs of the hub that had it."""


class Run:
    """One run of a reading end. `end` is the same for all runs of that end."""

    def __init__(self, end: object) -> None:
        self.end = end
        self.had: set[Value] = set()
        self.last: dict[object, Value] = {}
        self.logged: Counter[tuple[Reason, str]] = Counter()

    def log(self, reason: Reason, detail: str) -> None:
        self.logged[reason, detail] += 1

    def losses_of(self, name: str) -> int:
        return sum(n for (_, detail), n in self.logged.items() if repr(name) in detail)


class Ledger:
    def __init__(self) -> None:
        self.values: dict[bytes, Value] = {}
        self.runs: defaultdict[tuple[object, Value], list[Run]] = defaultdict(list)
        """Those of an end that were handed a value."""
        self.gaps: defaultdict[tuple[object, object, str], set[int]] = defaultdict(set)
        """By end, publisher and stream, the seqs that a reader was told it had missed."""

    def handed(
        self, run: Run, name: str, packed: bytes, seq: int, now: float, until: float
    ) -> Value:
        """The reader has the value `now`, and is told that it holds `until` then."""
        value = self.values.get(packed)
        assert value is not None, f"a value of {name} that was never published"
        assert value.name == name, f"a value of {value.name} came as {name}"
        assert value.seq in (None, seq), f"{name} came again under another seq"
        assert value not in run.had, f"{name} was repeated"
        if value.expiry is not None:
            age = max(now, until) - value.born
            assert age <= value.expiry * (1 + _DRIFT), f"{name} was handed over late"
            assert not self.runs[run.end, value], f"{name} expires, and was handed over twice"
        before = run.last.get(name)
        assert before is None or before.number < value.number, f"{name} went back"
        value.seq, run.last[name] = seq, value
        run.had.add(value)
        self.runs[run.end, value].append(run)
        return value

    def queued(
        self, run: Run, value: Value, via: object, missed: int, before: Value | None
    ) -> None:
        """It came `via` that run of the hub, and the last of its stream was `before`."""
        assert value.seq is not None
        last = run.last.get(order := (value.publisher, value.queue, via))
        assert last is None or last.number < value.number, f"{value.queue} is out of order"
        run.last[order] = value
        if before is not None and before.publisher is value.publisher:
            assert before.seq is not None
            assert missed == value.seq - before.seq - 1, f"{value.name} has a gap that is not told"
        self.gaps[run.end, value.publisher, value.name].update(range(value.seq - missed, value.seq))

    def reached(self, end: object, value: Value) -> bool:
        return bool(self.runs.get((end, value)))

    def check_fates(self, ends: list[object]) -> None:
        """What a publisher was told is true. The first of `ends` is the hub's own reader."""
        for value in self.values.values():
            if value.ticket is None or not value.ticket.settled:
                continue
            fate, own = value.ticket.fate, value.publisher in value.hubs
            reached = any(self.reached(end, value) for end in ends[own:])
            if fate is Reason.EXPIRED:
                assert value.expiry is not None, f"{value.name} has no expiry, and expired"
                assert not reached, f"{value.name} was handed over, and is said to have expired"
            elif fate is None and own:
                assert reached, f"{value.name} is said to be delivered, and no subscriber had it"
            elif fate is None and value.expiry is None:
                assert self.reached(ends[0], value), f"{value.name} was delivered to no reader"
            elif fate is None:
                assert value.hubs, f"{value.name} is said to be delivered, and never arrived"
