"""Hints in the log, when what a source of lines gives looks like a mistake in the setup."""

import logging
import re

from aoi_service.text import printable
from aoi_service.units import format_time

PATIENCE = 5.0
"""Seconds without a first line before the hint: longer than most programs take to start."""

FLUSH = (
    "a program that writes to a pipe buffers its output until it flushes: "
    "try stdbuf -oL, python -u or grep --line-buffered"
)
WIRING = "check that the device is on, its wiring, and the baud rate"

_BLOCK = 4096
"""Bytes in the smallest buffer that the C library gives a pipe."""

_PAUSE = 1.0
_BACKLOG = 10
"""A block with this many lines for each stream, after a pause of so many seconds, was held back."""

_SAMPLE = 200
_NOISE = 0.3
"""Of this many first bytes, the share that is not text. At a wrong baud rate, over half is not."""

_WHOLE_LINES = 10
"""Streams named by a whole line with a number in it, which leaves their values nothing to say."""

_LONE_STREAMS = 500
"""Streams with one line each. It is more kinds of line than a vehicle's bus has."""

_DIGIT = re.compile(rb"[0-9]")

log = logging.getLogger("aoi_service.source")


class Hints:
    """`advice` says what to do about silence."""

    def __init__(self, now: float, origin: str, advice: str) -> None:
        self._origin = origin
        self._advice = advice
        self._last = now
        self._start = b""
        self._had_line = self._given = False

    def arrived(self, now: float, data: bytes, lines: int, streams: int) -> None:
        """A read gave `data`, which completed `lines` lines for `streams` streams."""
        pause, self._last = now - self._last, now
        self._had_line = self._had_line or lines > 0
        if pause >= _PAUSE and len(data) >= _BLOCK and lines >= _BACKLOG * max(streams, 1):
            self._give(f"gave {lines} lines at once, after {format_time(pause)}; {FLUSH}")
        if len(self._start) < _SAMPLE:
            self._start += data[:_SAMPLE]
            if self._advice == WIRING and len(self._start) >= _SAMPLE and _is_noise(self._start):
                self._give("gives bytes that are not text: check the baud rate")

    def resumed(self, now: float) -> None:
        """The reader has waited for room until `now`, which was no pause of the writer's."""
        self._last = now

    def overdue(self) -> None:
        """Call it once `PATIENCE` has passed."""
        if self._had_line:
            return
        if self._start:
            self._give(f"has given bytes but no line break, which ends each value; {self._advice}")
        else:
            self._give(f"has given no line in {format_time(PATIENCE)}; {self._advice}")

    def _give(self, hint: str) -> None:
        if not self._given:
            self._given = True
            log.warning("%s %s", printable(self._origin), hint)


class Churn:
    """Warns once of a field that holds a reading or a time, so that each line makes a stream."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._lone: set[str] = set()
        """The streams that have had one line. The source's limit on streams bounds it."""
        self._whole = self._reads = 0
        self._example = ""
        self._given = False

    def note(self, stream: str, line: bytes, *, new: bool) -> None:
        if new:
            self._lone.add(stream)
            self._whole += stream.encode().endswith(line.strip()) and bool(_DIGIT.search(line))
            self._example = stream
        else:
            self._lone.discard(stream)

    def read_ended(self) -> None:
        """The first read is no evidence, since every row of a table is new then."""
        self._reads += 1
        many = self._whole >= _WHOLE_LINES or (self._reads > 1 and len(self._lone) >= _LONE_STREAMS)
        if many and not self._given:
            self._given = True
            log.warning(
                "the lines of %s keep making new streams, such as %s. If that name holds a reading "
                "or a time, use --match, with a group around only the part that names the line",
                printable(self._origin),
                printable(self._example, 80),
            )


def _is_noise(data: bytes) -> bool:
    text = data.decode(errors="replace")
    odd = sum(c == "\ufffd" or not (c.isprintable() or c.isspace()) for c in text)
    return odd > _NOISE * len(text)
