"""From bytes to lines, and from lines to the values of streams."""

import asyncio
import codecs
import contextlib
import logging
import math
from collections import defaultdict
from dataclasses import dataclass

from aoi_service.connectors import Node
from aoi_service.connectors.sources.fields import field_values, name_text
from aoi_service.connectors.sources.hints import Churn
from aoi_service.connectors.sources.matching import Found, Matcher
from aoi_service.connectors.sources.nmea import Sentences
from aoi_service.connectors.sources.parsing import LARGEST_INPUT, TOO_LARGE, parse_line
from aoi_service.errors import AoiError, ExpiredError, InputError, QueueFullError
from aoi_service.net.clock import now
from aoi_service.net.throttle import ThrottledLog
from aoi_service.reasons import Reason
from aoi_service.text import printable
from aoi_service.values import check_name, encode_value

MAX_SPLIT_STREAMS = 10_000
"""Streams that splitting one source may create: half of a sender's, so that others have room."""

_AT_ONCE = 0.05
"""Seconds. Lines that are read this soon after a wait for room had been waiting too."""

_PER_TURN = 64
"""Queued lines that are published in one turn of the loop, so that the link is served between."""

log = logging.getLogger("aoi_service.source")


@dataclass(frozen=True)
class Format:
    """How to take what a source gives: `--raw`, `--split-by` and `--match`."""

    raw: bool = False
    split_by: tuple[str, ...] = ()
    match: Matcher | None = None

    @property
    def sorting(self) -> str:
        """The flags that choose each line's stream, as messages name them. Empty if none do."""
        given = {"--match": self.match, "--split-by": self.split_by}
        return " with ".join(flag for flag, value in given.items() if value)


class Lines:
    """Cuts bytes at LF, CR or both, and leaves out blank lines.

    Of an endless line it keeps enough to have it refused. With `marked`, a byte-order mark at the
    start says that the input is UTF-16 or UTF-32, and the lines are given in UTF-8.
    """

    def __init__(self, *, raw: bool = False, marked: bool = True, mid_line: bool = False) -> None:
        self._raw = raw
        self._at_start = marked and not raw
        self._mid_line = mid_line
        """The start of the first line was missed, and its rest would be a false value."""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._rest = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        """The lines that `data` completes. No data means the end of input."""
        data = self._as_utf8(data) + (b"" if data else b"\n")
        *lines, rest = data.replace(b"\r", b"\n").split(b"\n")
        if lines:
            lines[0] = b"" if self._mid_line else bytes(self._rest) + lines[0]
            self._rest, self._mid_line = bytearray(), False
        if len(self._rest) <= LARGEST_INPUT:
            self._rest += rest
        if self._raw:
            return [line for line in lines if line]
        # Files joined by `cat` have a mark at the start of each.
        return [text for line in lines if (text := line.removeprefix(codecs.BOM_UTF8)).strip()]

    def _as_utf8(self, data: bytes) -> bytes:
        if self._at_start:
            self._at_start = False
            if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
                self._decoder = codecs.getincrementaldecoder("utf-32")("replace")
            elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                self._decoder = codecs.getincrementaldecoder("utf-16")("replace")
        return self._decoder.decode(data, final=not data).encode() if self._decoder else data


class LineWriter:
    """Publishes one source's lines. `origin` is what messages call the source."""

    def __init__(self, stream: str, node: Node, form: Format, origin: str) -> None:
        self.stream = stream
        self.node = node
        self.form = form
        self.origin = origin
        self.published = False
        self.refusals: dict[str, str] = {}
        """For each stream whose newest line was not sent, why not."""
        self.loss: str | None = None
        """Why a line of a queued stream was not sent, if one was not."""
        self.expired = 0
        """Queued lines whose time ran out."""
        self.skipped: set[str] = set()
        """The kinds of line that had no stream to go to."""
        self._streams: set[str] = set()
        self._sentences, self._churn = Sentences(), Churn(origin)
        self._log = ThrottledLog(log.name)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._waited = -math.inf, -math.inf
        """When the lines that last waited for room were read, and when their wait ended."""

    def start(self) -> None:
        """Call it on the event loop, before another thread publishes lines that can wait."""
        self._loop = asyncio.get_running_loop()

    def publish(self, lines: list[bytes], born: float, *, wait: bool = False) -> list[str]:
        """Publishes each queued line, and the newest of every other stream. Returns the streams.

        With `wait`, it blocks while a queue is full. Without, that queue's lines are dropped.
        """
        if not lines:
            return []
        read = now()
        if read - self._waited[1] < _AT_ONCE:
            born = min(born, self._waited[0])
        named = self._sort(lines) if self.form.sorting else [(self.stream, each) for each in lines]
        groups = defaultdict(list)
        for stream, line in named:
            groups[stream].append(line)
        queued = set(filter(self._is_queued, groups))
        for stream, group in groups.items():
            if stream not in queued:
                self._publish_newest(stream, group, born)
        if queued:
            raw = self.form.raw
            values = [(stream, parse_line(line, raw)) for stream, line in named if stream in queued]
            if wait:
                assert self._loop is not None
                asyncio.run_coroutine_threadsafe(self._enqueue(values, born), self._loop).result()
                if now() - read > _AT_ONCE:
                    self._waited = read, now()
            else:
                for stream, value in values:
                    self._publish_queued(stream, value, born)
        return list(groups)

    def _is_queued(self, stream: str) -> bool:
        try:
            return self.node.is_queued(stream)
        except InputError:  # Publishing it will say why.
            return False

    async def _enqueue(self, values: list[tuple[str, object]], born: float) -> None:
        for index, (stream, value) in enumerate(values, 1):
            with contextlib.suppress(InputError):  # Publishing it will say why.
                await self.node.room(stream, len(encode_value(value)))
            self._publish_queued(stream, value, born)
            if not index % _PER_TURN:
                await asyncio.sleep(0)

    def _publish_queued(self, stream: str, value: object, born: float) -> None:
        settled = self._settled if self.node.expiry_of(stream) else None
        try:
            self.node.publish(stream, value, born, settled=settled)
            self.published = True
        except QueueFullError:  # The core counts and logs it.
            pass
        except InputError as error:
            self.loss = str(error)
            self._log.warning("line", f"a line of {self.origin} was not sent: {error}")

    def _settled(self, error: AoiError | None) -> None:
        self.expired += isinstance(error, ExpiredError)

    def publish_whole(self, data: bytes, born: float) -> list[str]:
        """Likewise for a file's contents or a command's output. Raises InputError."""
        if len(data) > LARGEST_INPUT:
            raise InputError(TOO_LARGE)
        lines = Lines(raw=self.form.raw)
        return self.publish(lines.feed(data) + lines.feed(b""), born)

    def _sort(self, lines: list[bytes]) -> list[tuple[str, bytes]]:
        """Each line that has a stream, after that stream."""
        kept, fields, matcher = [], self.form.split_by, self.form.match
        if matcher:
            named = self._matched(matcher, lines)
        else:
            named = [(self.stream, line) for line in self._sentences.sift(lines)]
        for name, line in named:
            values = field_values(line, fields) if fields else []
            if values is None:
                problem = f"it has no field {','.join(fields)}"
                self._skip("field", Reason.SOURCE_ERROR, line, problem)
            elif self._admit(stream := "/".join([name, *values]), line):
                kept.append((stream, line))
        self._churn.read_ended()
        return kept

    def _matched(self, matcher: Matcher, lines: list[bytes]) -> list[tuple[str, bytes]]:
        """The part of each line that is wanted, after the name that its group gives it."""
        named = []
        for line, found in matcher.newest_first(lines):
            if found is None:
                self.skipped.add("unmatched")
            elif not isinstance(found, Found):
                self._skip(found, Reason.SOURCE_ERROR, line, found)
            elif (name := name_text(found.name)) is None:
                self._skip("name", Reason.SOURCE_ERROR, line, "its group has a control character")
            else:
                named.append((f"{self.stream}/{name}" if name else self.stream, found.part))
        return named[::-1]

    def _admit(self, stream: str, line: bytes) -> bool:
        if stream in self._streams:
            self._churn.note(stream, line, new=False)
            return True
        try:
            check_name(stream)
        except InputError as error:
            self._skip("name", Reason.SOURCE_ERROR, line, str(error))
            return False
        if len(self._streams) >= MAX_SPLIT_STREAMS:
            problem = (
                f"{self.form.sorting} has made its limit of {MAX_SPLIT_STREAMS:,} streams: "
                "choose a field that names the kind of line"
            )
            self._skip("limit", Reason.STREAM_LIMIT, line, problem)
            return False
        self._streams.add(stream)
        self._churn.note(stream, line, new=True)
        return True

    def _skip(self, kind: str, reason: Reason, line: bytes, problem: str) -> None:
        self.node.count(reason)
        if kind not in self.skipped:
            self.skipped.add(kind)
            shown = printable(line[:240].decode(errors="replace"), 60)
            said = printable(f"skipped a line of {self.origin}: {problem}", 600)
            log.warning("%s. Others like it are only counted. The line: %s", said, shown)

    def _publish_newest(self, stream: str, lines: list[bytes], born: float) -> None:
        if refusal := self._offer(stream, lines.pop(), born):
            self.refusals[stream] = refusal
            while lines and self._offer(stream, lines.pop(), born):
                pass
        else:
            self.refusals.pop(stream, None)
        if lines:
            self.node.skip(stream, len(lines))
            # Oversize lines are worth a warning even when a newer one hides them.
            self._offer(stream, max(lines, key=len), None)

    def _offer(self, stream: str, line: bytes, born: float | None) -> str | None:
        """Publishes a line, or with no `born` only checks it. Returns why it cannot be sent."""
        value = parse_line(line, self.form.raw)
        try:
            if born is None:
                self.node.check(stream, len(encode_value(value)))
            else:
                self.node.publish(stream, value, born)
                self.published = True
        except InputError as error:
            self._log.warning("line", f"a line of {self.origin} was not sent: {error}")
            return str(error)
        return None
