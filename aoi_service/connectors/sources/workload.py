"""Reads a workload: timed messages for many streams, as JSON Lines. See docs/workloads.md."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from aoi_service.connectors.sources.workload_lines import (
    EXAMPLE,
    NOTE,
    VERSION,
    Message,
    Recorded,
    Row,
    parse_message,
    parse_row,
    parse_seconds,
)
from aoi_service.errors import InputError
from aoi_service.limits import MAX_STREAMS

__all__ = ["Message", "Workload", "load_workload"]

LONGEST_LINE = 8 << 20
"""Characters: room for a value of 1 MiB with every byte escaped."""

LARGEST_WORKLOAD = 512 << 20
"""Characters after gunzip that are held in memory: 25 minutes of a robot with a camera."""

MOST_LINES = 2_000_000
"""The same in lines, blank ones too: about an hour at 600 messages a second."""

GZIP = b"\x1f\x8b"

_MOST_WARNINGS = 100
"""Places where one file lacks something that are each named."""

log = logging.getLogger("aoi_service.source")


def load_workload(path: Path | str, warn: Callable[[str], object] = log.warning) -> list[Message]:
    """As `Workload.head`."""
    workload = Workload(path, warn)
    messages = workload.head()
    if next(workload.rest, None):
        warn(
            f"{path} is too large for memory, so only its first {messages[-1].time:.0f} s are read"
        )
    return messages


class Workload:
    """Reading it raises InputError, naming the file and the line. `warn` is told of each place
    where a recording lacks something.

    Only recorded messages may pass the limits, since no one chooses how long a session is.
    """

    def __init__(self, path: Path | str, warn: Callable[[str], object] = log.warning) -> None:
        self.rest = self._read()
        """The messages that are yet to be read, in order of time."""
        self.is_recording = False
        """Whether the last line is inside a recording."""
        self._path, self._warn, self._warnings = path, warn, 0
        self._number = self._size = self._recorded_lines = self._recorded_size = 0
        self._zero = self._time = 0.0
        """When the present part began, and the last line's time from then."""
        self._torn: InputError | None = None
        """What is wrong with the last line, unless it turns out that a crash tore it."""
        self._torn_at = 0
        self._queues: dict[str, str] = {}

    def head(self) -> list[Message]:
        """At least one message, and as many as the limits let memory hold."""
        messages = []
        for message in self.rest:
            messages.append(message)
            if self._number > MOST_LINES or self._size > LARGEST_WORKLOAD:
                break
        if not messages:
            raise InputError(f"{self._path} has no messages. {EXAMPLE}")
        return messages

    def _read(self) -> Iterator[Message]:
        try:
            with _open(Path(self._path)) as file:
                while line := file.readline(LONGEST_LINE + 1):
                    if message := self._take(line):
                        yield message
        except InputError as error:
            number = self._torn_at if error is self._torn else self._number
            raise InputError(f"{self._path}, line {number}: {error}") from None
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            if not (self.is_recording and isinstance(error, EOFError)):
                place = f"{self._path}, line {self._number + 1}"
                raise InputError(f"{place}: the gzip data is damaged or cut short") from None
        except UnicodeDecodeError:
            raise InputError(f"{self._path} is not text: save it as UTF-8") from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot read {self._path}: {cause}") from None
        if self.is_recording or self._torn:
            self._lacks("the recording is cut short here, unless it is still being made")

    def _take(self, line: str) -> Message | None:
        self._number, self._size = self._number + 1, self._size + (length := len(line))
        if length > LONGEST_LINE:
            raise InputError(f"the line is longer than the limit of {LONGEST_LINE >> 20} MiB")
        # Files joined by `cat` have a byte order mark at the start of each.
        message = self._parse(line) if (line := line.lstrip("\ufeff").strip()) else None
        if message and self.is_recording:
            self._recorded_lines += 1
            self._recorded_size += length
        elif self._size - self._recorded_size > LARGEST_WORKLOAD:
            raise InputError(f"the workload passes the limit of {LARGEST_WORKLOAD >> 20} MiB")
        elif self._number - self._recorded_lines > MOST_LINES:
            raise InputError(f"the workload passes the limit of {MOST_LINES:,} lines")
        return message

    def _parse(self, line: str) -> Message | None:
        if (row := parse_row(line)) is None:
            error = InputError(f"{line[:40]!r} is not a JSON object. {EXAMPLE}")
            may_be_note = NOTE.startswith(line[: len(NOTE)].rstrip("\0"))
            if not (may_be_note or (self.is_recording and not self._torn)):
                raise self._torn or error
            self._torn, self._torn_at = error, self._number
            return None
        is_note = "workload" in row and "stream" not in row
        if self._torn and not (is_note and "began" in row):
            raise self._torn
        if is_note:
            self._note(row)
            return None
        time, stream, payload = parse_message(row, self.is_recording)
        if time < self._time:
            raise InputError(
                f'out of order: "t" is {time}, after {self._time}. Sort the lines by time'
            )
        self._time = time
        if isinstance(payload, Recorded):
            self._keep_queue(stream, payload)
            if missed := row.get("missed"):
                self._lacks(f"{missed!r:.20} values of {stream!r} never reached the recorder")
        return Message(self._zero + time, stream, payload)

    def _note(self, row: Row) -> None:
        if row["workload"] != VERSION:
            raise InputError(f"it is of version {row['workload']!r:.20}: upgrade aoi to read it")
        if "began" in row:
            if self.is_recording or self._torn:
                self._lacks("the recording was cut short before this line")
            self._begin(is_recording=True)
            return
        self._time = max(self._time, parse_seconds(row, "t"))
        if skipped := row.get("skipped"):
            self._lacks(f"the recorder skipped {skipped!r:.20} values, for a full or slow disk")
        if "ended" in row:
            self._begin(is_recording=False)

    def _begin(self, is_recording: bool) -> None:
        """Each part counts from 0, and follows the last with no pause."""
        self._zero, self._time = self._zero + self._time, 0.0
        self.is_recording, self._torn = is_recording, None

    def _keep_queue(self, stream: str, payload: Recorded) -> None:
        """A sender's queues have new names after a restart, but a stream cannot leave its own."""
        if payload.queue is not None and (
            stream in self._queues or len(self._queues) < MAX_STREAMS
        ):
            payload.queue = self._queues.setdefault(stream, payload.queue)

    def _lacks(self, what: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            more = ". Further gaps are not named" * (self._warnings == _MOST_WARNINGS)
            time = self._zero + self._time
            self._warn(f"{self._path}, line {self._number}, at {time:.3f} s: {what}{more}")


@contextmanager
def _open(path: Path) -> Iterator[TextIO]:
    """Goes by content and never seeks, so any name will do, and so will a pipe."""
    with path.open("rb") as file:
        data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
        head = data.peek(4)
        # Bad UTF-8 is let through, to be refused with its line's number.
        encoding, errors = "utf-8", "surrogateescape"
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding, errors = "utf-32", "strict"
        elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding, errors = "utf-16", "strict"
        with io.TextIOWrapper(data, encoding, errors) as text:
            yield text
