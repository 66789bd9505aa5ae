"""Reads the TOML that describes a link. docs/links.md gives the format."""

import math
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import Any

from aoi_service.errors import InputError
from aoi_service.lab.link.model import LOST, Bytes, Link, Opportunities, Phase, Replay, Way
from aoi_service.pacing.rules.laws import Law, parse_arguments, parse_law, parse_number
from aoi_service.text import decode_saved
from aoi_service.units import parse_rate, parse_size, parse_time

LARGEST_FILE = 64 << 20  # bytes: a day of a busy trace
LONGEST_SKIP = 30 * 86400  # seconds: far more, and adding it would round the link's own times


def load_link(path: Path | str) -> Link:
    """The link in a file. Raises InputError, naming the file and the key, if it is unusable."""
    path = Path(path)
    text = _read(path)
    with _within(str(path)):
        return parse_link(text, path.parent)


def parse_link(description: str | Mapping[str, Any], folder: Path = Path()) -> Link:
    """The link in TOML text, or in the same tables as a dict. Traces are found from `folder`."""
    try:
        top = tomllib.loads(description) if isinstance(description, str) else description
    except (ValueError, RecursionError) as error:
        raise InputError(f'not TOML: {error}. A line looks like: delay = "40ms"') from None
    _check_keys(top, ("forward", "reverse", "phase", "turn"))
    phases = _phases(top, folder)
    with _within("turn"):
        turn = parse_time(top.get("turn", 0))
        services = [way.service for each in phases for way in (each.forward, each.reverse)]
        if turn and any(isinstance(service, Opportunities) for service in services):
            raise InputError("a mahimahi trace sets its own times, so it cannot share a channel")
    return Link(phases, turn)


def _phases(top: Mapping[str, Any], folder: Path) -> tuple[Phase, ...]:
    if "phase" not in top:
        return (Phase(*_ways(top, folder)),)
    if "forward" in top or "reverse" in top:
        raise InputError("with [[phase]], write [phase.forward] and [phase.reverse] in each phase")
    if not isinstance(top["phase"], list) or not top["phase"]:
        raise InputError("begin each phase with [[phase]], in double brackets")
    return tuple(_phase(table, n, folder) for n, table in enumerate(top["phase"], 1))


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
        if len(data) <= LARGEST_FILE:
            return decode_saved(data)
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text: save it as UTF-8") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    raise InputError(f"{path} is larger than the limit of {LARGEST_FILE >> 20} MiB")


def _check_keys(table: object, keys: Collection[str]) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"must be a table, with any of the keys {', '.join(keys)}")
    for key in table:
        if key == "turn" and key not in keys:
            raise InputError("turn is for the whole link: write it above the file's first table")
        if key not in keys:
            raise InputError(f"unknown key {key!r}: the keys here are {', '.join(keys)}")


def _phase(table: Any, number: int, folder: Path) -> Phase:
    with _within(f"phase {number}"):
        _check_keys(table, ("duration", "forward", "reverse"))
        if not (duration := parse_time(table.get("duration", 0))):
            raise InputError('needs a duration above 0, such as duration = "100s"')
        return Phase(*_ways(table, folder), duration)


def _ways(table: Mapping[str, Any], folder: Path) -> tuple[Way, Way]:
    def way(name: str) -> Way:
        keys = table.get(name, {})
        with _within(name):
            _check_keys(keys, [field.name for field in fields(Way)])
        values = {}
        for key, value in keys.items():
            with _within(f"{name}.{key}"):
                values[key] = _value(key, value, folder)
        with _within(f"{name}.burst"):
            _check_burst(values.get("burst"), values.get("loss"))
        _check_together(name, values)
        return Way(**values)

    return way("forward"), way("reverse")


def _check_together(name: str, values: Mapping[str, Any]) -> None:
    if "grant" in values and not isinstance(values.get("service"), Opportunities):
        raise InputError(f'{name}.grant: it sizes a trace, so give service = "mahimahi:FILE" too')
    if values.get("skip") and not any(
        isinstance(value, Replay | Opportunities) for value in values.values()
    ):
        raise InputError(f"{name}.skip: this direction has no replay: or mahimahi: to skip into")
    if "police" in values and "police_burst" not in values:
        raise InputError(f'{name}.police: give its bucket too, such as police_burst = "30kB"')
    if "police_burst" in values and "police" not in values:
        raise InputError(f'{name}.police_burst: give its rate too, such as police = "96kbit"')


def _check_burst(burst: float | None, loss: float | None) -> None:
    if burst is None:
        return
    if loss is None:
        raise InputError("it groups the losses, so give their share too, such as loss = 0.05")
    # Each run of losses ends with a packet that crosses.
    if loss < 1 and burst < (least := round(loss / (1 - loss), 9)):
        raise InputError(f"with loss = {loss}, the mean run of losses is at least {least:g}")


def _value(key: str, value: object, folder: Path) -> Any:
    if key == "buffer":
        if isinstance(value, str):
            return Bytes(parse_size(value))
        if type(value) is not int or value < 1:
            raise InputError(
                f'{value!r} is not a whole number of packets, 1 or more, or like "64kB"'
            )
        return value
    if key in ("rate", "police"):
        return parse_rate(value)
    if key in ("grant", "police_burst"):
        if not math.isclose(size := parse_size(value), round(size)):
            raise InputError(f"{value!r} is not a whole number of bytes")
        return round(size)
    if key == "skip":
        if (skip := parse_time(value)) > LONGEST_SKIP:
            raise InputError(f"{value!r} is more than the limit of {LONGEST_SKIP // 86400} days")
        return skip
    if key == "burst":
        if type(value) not in (int, float) or not 1 <= parse_number(str(value)) < math.inf:
            raise InputError(f"{value!r} is not a mean run of losses, in packets: 1 or more")
        return value
    if key == "loss":
        if type(value) not in (int, float) or not 0 <= parse_number(str(value)) <= 1:
            raise InputError(f"{value!r} is not a chance from 0 to 1, such as 0.05")
        return value
    return _times(key, str(value), folder)


def _times(key: str, text: str, folder: Path) -> Law | Replay | Opportunities:
    name, _, rest = (part.strip() for part in text.partition(":"))
    if name == "replay":
        return _replay(rest, folder)
    if name != "mahimahi":
        return parse_law(text)
    if key != "service":
        raise InputError("a mahimahi trace can only be a service")
    times = _read_milliseconds(folder / rest)
    if not times[-1] or any(a > b for a, b in pairwise(times)):
        raise InputError(f"the times in {folder / rest} must never fall, and must end above 0")
    return Opportunities(tuple(times))


def _replay(text: str, folder: Path) -> Replay:
    name, _, rest = text.partition(",")
    arguments = parse_arguments(rest, ("every", "scale"))
    every = parse_time(arguments.get("every", 0))
    scale = parse_number(arguments.get("scale", "1"))
    if every < 1e-9 or not 0 <= scale <= 1e9:
        raise InputError("write it like replay:FILE,every=55ms,scale=0.5, with every above 0")
    times = _read_milliseconds(folder / name.strip(), may_lose=True)
    return Replay(tuple(time if time == LOST else time * scale for time in times), every)


def _read_milliseconds(path: Path, may_lose: bool = False) -> list[float]:
    """The times in a trace, one a line, as seconds."""
    times = []
    for number, line in enumerate(_read(path).splitlines(), 1):
        if may_lose and line.strip().lower() == "lost":
            times.append(LOST)
        elif line.strip():
            try:
                time = float(line)
            except ValueError:
                time = math.nan
            if not 0 <= time < 1e15:
                expected = "a time in ms, or the word lost" if may_lose else "a time in ms"
                raise InputError(f"{path}, line {number}: {line[:40]!r} is not {expected}")
            times.append(time / 1000)
    if not times:
        raise InputError(f"{path} is empty: a trace has one time in ms on each line")
    return times
