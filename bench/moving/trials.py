"""Seeded pairs of a workload and a moving link. A seed always gives the same pair."""

import dataclasses
import math
import random
from typing import NamedTuple

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.link.model import Bytes, Link, Phase, Way
from aoi_service.pacing.rules.laws import Constant
from aoi_service.units import format_time
from bench.harness.data import Folders
from bench.moving import traces
from bench.moving.traces import between
from bench.state.cases import CASES, Case
from bench.state.workloads import SYNTHETIC

NEEDS = {"site": 20_000, "rover": 220_000, "vehicle": 5_000}
"""IP bytes a second, about, that each workload takes where nothing holds it back."""

KINDS = (
    "cellular",
    "carrier",
    "policer",
    "starlink",
    "air",
    "cellular+carrier",
    "phone",
    "policer+carrier",
    "cellular+policer",
    "air+phone",
)
"""Their number shares no factor with that of NEEDS, so 30 seeds in a row give every pairing."""

RECORDED = [case for case in CASES.values() if case.link.recording]

_PLAYED = 40.0
"""Seconds of workload."""
_TRACED = 60.0
"""Seconds of trace: more than a run takes, so that none loops."""
_APART = 20.0
"""Seconds, at least, between a new starting point in a recording and its row's own."""
_DELAYS = {
    "carrier": (traces.carrier_delays, 0.015, 0.05),
    "starlink": (traces.starlink_delays, 0.009, 0.03),
    "phone": (traces.phone_delays, 0.008, 0.07),
}
"""Each kind's trace, and the range of its median in seconds, one way."""
_WIDE = 2_500_000
"""Bytes a second where a direction is not the bottleneck: 20 Mbit/s."""
_MODEM_BUFFER, _LEAST_BUFFER = 250_000, 4000
"""Bytes."""
_GRANTS = 30, 1500
"""The range of a grant, in bytes."""


class Trial(NamedTuple):
    workload: str
    messages: list[Message]
    about: str
    """The link, in words."""
    link: Link


def generated(seed: int) -> Trial:
    """It needs no recording."""
    workload = list(NEEDS)[seed % len(NEEDS)]
    link, about = draw_link(seed, NEEDS[workload])
    return Trial(workload, SYNTHETIC[workload](seed, _PLAYED), about, link)


def draw_link(seed: int, need: float, kind: str | None = None) -> tuple[Link, str]:
    """A link with a fifth to twenty times `need` bytes a second, and its description.

    `kind` is any of the words in KINDS, joined by +. By default the seed chooses.
    """
    rng, kind = random.Random(seed), kind or KINDS[seed % len(KINDS)]
    parts = kind.split("+")
    # A policer or a radio with room to spare is only a steady link.
    rate = need * between(rng, 0.2, 4 if {"policer", "air"} & {*parts} else 20)
    loss = rng.choice([0, 0.01, 0.02, 0.05] if "air" in parts else [0, 0, 0, 0.003, 0.01])
    buffer = max(rate * between(rng, 0.2, 2), _LEAST_BUFFER)
    if "air" not in parts and rng.random() < 0.5:
        buffer = _MODEM_BUFFER
    median = between(rng, 0.005, 0.06)
    delay = Constant(median)
    for trace, low, high in (_DELAYS[part] for part in parts if part in _DELAYS):
        median = between(rng, low, high)
        delay = trace(rng, median, _TRACED)
    out = back = Way(rate=rate, buffer=Bytes(buffer), loss=loss, delay=delay)
    words = [kind, f"{rate / 125:,.0f} kbit/s ({rate / need:.2g} × need)", format_time(median)]

    if "policer" in parts or "cellular" in parts:
        out = back = dataclasses.replace(out, rate=_WIDE)
    if "policer" in parts:
        burst = max(rate * between(rng, 0.3, 3), _LEAST_BUFFER)
        out = dataclasses.replace(out, police=rate, police_burst=burst)
        words.append(f"bucket {burst / 1e3:.0f} kB")
    if "cellular" in parts:
        mean = rate * between(rng, 1.5, 6) if "policer" in parts else rate
        grant = round(min(max(mean / between(rng, 150, 500), _GRANTS[0]), _GRANTS[1]))
        service = traces.cellular_grants(rng, mean / grant, _TRACED)
        out = dataclasses.replace(out, service=service, grant=grant, rate=math.inf)
    turn = between(rng, 0.002, 0.03) if "air" in parts else 0.0
    words += [f"turn {format_time(turn)}"] * bool(turn) + [f"{loss:.1%} loss"] * bool(loss)
    return Link((Phase(out, back),), turn), ", ".join([*words, f"buffer {buffer / 1e3:.0f} kB"])


def recorded_case(seed: int) -> Case:
    return RECORDED[seed % len(RECORDED)]


def recorded(seed: int, data: Folders) -> Trial:
    """A row that replays a recording, from another point in it."""
    case = recorded_case(seed)
    way = case.link.model(data).phases[0].forward
    length = way.service.times[-1] if case.link.grants else len(way.jitter.times) * way.jitter.every
    moved = random.Random(seed).uniform(_APART, length - _APART)
    link = dataclasses.replace(case.link, skip=round((case.link.skip + moved) % length, 1))
    make = SYNTHETIC.get(case.workload)
    messages = make(seed, _PLAYED) if make else case.messages(data)
    about = f"{case.name}, from second {link.skip:g}"
    return Trial(case.name.partition("-")[0], messages, about, link.model(data))
