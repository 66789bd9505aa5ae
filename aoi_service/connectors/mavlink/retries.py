"""Clients repeat a request on a timer that takes no account of the link. This merges the repeats.

The client's end merges a repeat while the answer could not yet be back. A later one crosses, marked
as a repeat, and the vehicle's end passes it on only if the vehicle has not answered. So a request
that was lost on the vehicle's own line is still repaired, and no other is carried out twice.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from aoi_service.connectors.mavlink.classes import COMMAND, FTP_REPLY
from aoi_service.connectors.mavlink.frames import Address, Frame
from aoi_service.connectors.mavlink.recent import Recent

MAX_REQUESTS = 1024
"""Topics of requests that are remembered at each end. Past it, the oldest is forgotten."""

_MAX_ASKERS = 64
"""Requests on one topic, in the same way."""

ANSWER_TIME = 0.3
"""Seconds that a vehicle is given to answer before a repeat is of any use."""

_MEMORY = 10.0
"""Seconds for which a request is remembered. An answer may wait that long behind bulk."""

_CROSSING = 0.05
"""Seconds within which a repeat and the answer can pass each other on the client's line."""

_USUAL_TIMER = 0.5
"""Seconds between a client's repeats, until one is seen. It is MAVSDK's."""

_GUESSED, _SEEN = 0.05, 0.2
"""Seconds by which such a repeat may miss its timer: the usual one, and one that was seen."""

_PARAMETER_PATIENCE = 1.0
"""Seconds that a client waits for a parameter beyond what it does for a command, in MAVSDK."""

_STALL, _STALL_ROUND_TRIPS = 5.0, 4
"""Seconds, and round trips on top, with no answer after which a list or a burst is broken off."""

_UNREAD = 2.0
"""Seconds that a client may take to read a parameter of a list, and meanwhile ask for it."""

_MAX_LISTED = 8192
"""Parameters of lists whose arrival is remembered for that."""

_PER_MESSAGE = frozenset((510, 511, 512))
"""Commands about the message in their first parameter. A client has several under way at once."""

_NO_INDEX = 0xFFFF
_SET_MODE = 11
"""ArduPilot answers that message with a COMMAND_ACK for its id."""

FTP_TERMINATE, FTP_RESET, _FTP_READ, _FTP_BURST, _FTP_NAK = 1, 2, 5, 15, 129

_READS = frozenset(("index", "list", "ftp", "logs"))
"""Topics whose answers never expire, and whose requests do no harm when they are late."""

Topic = tuple[Hashable, ...]


class Ftp(NamedTuple):
    seq: int
    session: int
    opcode: int
    answers: int
    burst_complete: bool

    @classmethod
    def of(cls, frame: Frame) -> "Ftp | None":
        if frame.name != "FILE_TRANSFER_PROTOCOL":
            return None
        low, high, session, opcode, _, answers, complete, *_ = frame.get("payload")
        return cls(low | high << 8, session, opcode, answers, bool(complete))


def _asks(frame: Frame) -> Topic | None:
    extended = "_EXT_" in frame.name
    match frame.name.replace("_EXT_", "_"):
        case "COMMAND_LONG" | "COMMAND_INT":
            return "command", frame.get("command")
        case "SET_MODE":
            return "command", _SET_MODE
        case "PARAM_REQUEST_READ" if frame.get("param_index") >= 0:
            return "index", extended, frame.get("param_index")
        case "PARAM_REQUEST_READ" | "PARAM_SET":
            return "name", extended, frame.get("param_id")
        case "PARAM_REQUEST_LIST":
            return "list", extended
        case "FILE_TRANSFER_PROTOCOL" if (ftp := Ftp.of(frame)) and ftp.opcode < FTP_REPLY:
            return "ftp", ftp.seq
        case "LOG_REQUEST_LIST":
            return ("logs",)
        case "MISSION_REQUEST_LIST":
            return ("count",)
        case "MISSION_REQUEST" | "MISSION_REQUEST_INT":
            return "item", frame.get("seq")
        case "MISSION_COUNT" | "MISSION_CLEAR_ALL" | "MISSION_WRITE_PARTIAL_LIST":
            return ("upload",)
    return None


def _answers(frame: Frame) -> list[Topic]:
    extended = "_EXT_" in frame.name
    match frame.name.replace("_EXT_", "_"):
        case "COMMAND_ACK":
            return [("command", frame.get("command"))]
        case "PARAM_VALUE" if (index := frame.get("param_index")) != _NO_INDEX:
            name = frame.get("param_id")
            return [("name", extended, name), ("index", extended, index), ("list", extended)]
        case "PARAM_VALUE" | "PARAM_ACK" | "PARAM_ERROR":
            return [("name", extended, frame.get("param_id"))]
        case "FILE_TRANSFER_PROTOCOL" if (ftp := Ftp.of(frame)) and ftp.opcode >= FTP_REPLY:
            return [("ftp", (ftp.seq - 1) % 65536)]
        case "LOG_ENTRY":
            return [("logs",)]
        case "MISSION_COUNT":
            return [("count",)]
        case "MISSION_ITEM" | "MISSION_ITEM_INT":
            return [("item", frame.get("seq"))]
        case "MISSION_REQUEST" | "MISSION_REQUEST_INT" | "MISSION_ACK":
            return [("upload",), ("count",)]
    return []


def _content(frame: Frame) -> tuple[int, bytes]:
    """What a repeat has in common with the first. COMMAND_LONG ends in a count of repeats."""
    return frame.id, frame.payload[: 32 if frame.name == "COMMAND_LONG" else None].rstrip(b"\0")


@dataclass
class Request:
    content: tuple[int, bytes]
    first: float
    last: float
    """When its latest copy came from the client."""
    sent: float
    """When its latest copy was passed on."""
    answered: float | None = None
    on_its_way: bool = False
    timer: float | None = None
    follows_failure: bool = False

    def settle(self) -> None:
        self.on_its_way = False

    def crosses_answer(self, gap: float, now: float) -> bool:
        """Whether a copy that came `gap` after the last was sent before the answer was read."""
        on_timer = abs(gap - (self.timer or _USUAL_TIMER)) < (_SEEN if self.timer else _GUESSED)
        return self.answered is not None and now - self.answered < _CROSSING and on_timer


_Asker = tuple[Address, int, float]
"""A client, the component that it asks, and the message that it asks about."""


def _asker(frame: Frame) -> _Asker:
    about = frame.name.startswith("COMMAND_") and frame.get("command") in _PER_MESSAGE
    return frame.source, frame.target[1], frame.get("param1") if about else 0


class _Table:
    """Each client's latest request on each topic, so arm, disarm and arm are three requests."""

    def __init__(self) -> None:
        self._topics: Recent[tuple[int, Topic], Recent[_Asker, Request]] = Recent(MAX_REQUESTS)

    def get(self, frame: Frame, topic: Topic) -> Request | None:
        askers = self._topics.get((frame.target[0], topic))
        return askers.get(_asker(frame)) if askers else None

    def put(self, frame: Frame, topic: Topic, now: float) -> Request:
        key = frame.target[0], topic
        self._topics[key] = askers = self._topics.get(key) or Recent(_MAX_ASKERS)
        askers[_asker(frame)] = request = Request(_content(frame), now, now, now)
        return request

    def waiting_for(self, answer: Frame, now: float) -> Iterator[tuple[Topic, Request]]:
        for topic, system in product(_answers(answer), (answer.system, 0)):
            askers = self._topics.get((system, topic))
            for (client, component, _), request in askers.items() if askers else ():
                meant = answer.target[0] in (0, client[0]) and component in (0, answer.component)
                if meant and request.answered is None and now - request.last < _MEMORY:
                    yield topic, request


class Crossing(NamedTuple):
    """How a client's frame goes over the link."""

    born: float
    repeat: bool = False
    request: Request | None = None


class Asked:
    """At the client's end."""

    def __init__(self) -> None:
        self._table = _Table()
        self._runs: Recent[Hashable, tuple[int, float]] = Recent(MAX_REQUESTS)
        """Each list of parameters and FTP burst that is under way: its last index, and when."""
        self._listed: Recent[tuple[int, Hashable, int], float] = Recent(_MAX_LISTED)

    def request(self, frame: Frame, round_trip: float, now: float) -> Crossing | None:
        """None if the frame is merged with what is already on its way."""
        if (topic := _asks(frame)) is None:
            return Crossing(now)
        if self._is_coming(frame, topic, _STALL + _STALL_ROUND_TRIPS * round_trip, now):
            return None
        last, expiry = self._table.get(frame, topic), COMMAND.expiry(round_trip) or 0.0
        patience = _MEMORY if topic[0] in _READS else expiry
        patience += _PARAMETER_PATIENCE * (topic[0] == "name")
        if last and last.content == _content(frame):
            gap, last.last = now - last.last, now
            if last.crosses_answer(gap, now):
                return None
            in_time = now - last.first < patience
            insists = frame.name == "COMMAND_LONG" and frame.get("confirmation") and gap < _MEMORY
            if last.answered is None and (in_time or insists):
                last.timer = gap
                if (last.on_its_way and in_time) or now - last.sent < round_trip + ANSWER_TIME:
                    return None
                last.sent = now
                # The client's patience runs from its first copy, so the expiry must too.
                born = min(last.first + patience - expiry, now) if in_time else now
                return Crossing(born, True, last)
        request = self._table.put(frame, topic, now)
        request.follows_failure = bool(
            last and last.answered is None and now - last.first >= patience
        )
        return Crossing(now, False, request)

    def answer(self, frame: Frame, born_by: float, now: float) -> bool:
        """False for a late answer to a failed command, which would confirm the one after it."""
        for topic, request in self._table.waiting_for(frame, now):
            if topic[0] == "command" and request.follows_failure and born_by < request.first:
                return False
            request.answered = now
            if topic[0] == "list":
                self._runs[frame.system, topic[1]] = 0, now
        if frame.name in ("PARAM_VALUE", "PARAM_EXT_VALUE"):
            run, index = (frame.system, "_EXT_" in frame.name), frame.get("param_index")
            if run in self._runs and index != _NO_INDEX:
                self._runs[run], self._listed[*run, index] = (index, now), now
                if index + 1 >= frame.get("param_count"):
                    del self._runs[run]
        elif (ftp := Ftp.of(frame)) and ftp.answers == _FTP_BURST:
            burst = frame.system, frame.target[0], ftp.session
            goes_on = not ftp.burst_complete and ftp.opcode != _FTP_NAK
            if self._runs.pop(burst, None) and goes_on:
                self._runs[burst] = 0, now
        return True

    def _is_coming(self, frame: Frame, topic: Topic, stall: float, now: float) -> bool:
        """Whether the request is for more of a list or a burst that is still arriving."""
        if topic[0] == "index":
            run, wanted = (frame.target[0], topic[1]), frame.get("param_index")
            index, heard = self._runs.get(run, (0, -math.inf))
            is_unread = now - self._listed.get((*run, wanted), -math.inf) < _UNREAD
            return is_unread or (now - heard < stall and wanted > index)
        if ftp := Ftp.of(frame):
            burst = frame.target[0], frame.system, ftp.session
            if ftp.opcode == _FTP_BURST:
                if now - self._runs.get(burst, (0, -math.inf))[1] < stall:
                    return True
                self._runs[burst] = 0, now
            elif ftp.opcode != _FTP_READ:
                self._runs.pop(burst, None)
        return False


class Served:
    """At the vehicle's end."""

    def __init__(self) -> None:
        self._table = _Table()

    def request(self, frame: Frame, repeat: bool, now: float) -> bool:
        """Whether the vehicle gets it."""
        if (topic := _asks(frame)) is None:
            return True
        last = self._table.get(frame, topic)
        known = last and last.content == _content(frame) and now - last.sent < _MEMORY
        needless = last and (last.answered is not None or now - last.sent < ANSWER_TIME)
        if repeat and known and needless:
            return False
        self._table.put(frame, topic, now)
        return True

    def answer(self, frame: Frame, now: float) -> bool:
        """Whether a client asked for this parameter by name, and so waits for it alone."""
        by_name = False
        for topic, request in self._table.waiting_for(frame, now):
            request.answered = now
            by_name |= topic[0] == "name"
        return by_name
