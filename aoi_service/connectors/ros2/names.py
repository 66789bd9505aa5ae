"""The names of the bridge's streams.

    PREFIX ros2/odom                   the topic /odom
    PREFIX ros2/tf/@base_link          a part of /tf
    PREFIX ros2/@bridge/@END           what an end offers and wants
    PREFIX ros2/@call/reset/@END       an end's calls to the service /reset, and so with @reply
    PREFIX ros2/@asked                 the topics that a receiver's other readers ask for

All that passes between one robot and its base has the robot's prefix, whichever way it goes.
No ROS name has an @.
"""

import hashlib
import re
from typing import NamedTuple

ROOT = "ros2"
BRIDGE, CALL, REPLY, ASKED = "bridge", "call", "reply", "asked"
TOPIC = ""

PATTERNS = f"{ROOT}/@*", f"{ROOT}/[!@]*"
"""Together they are `ros2/*`. By this spelling a receiver knows a bridge among its subscribers."""

ROS_NAME = r"(?:/[A-Za-z_][A-Za-z0-9_]*)+"

TYPE_NAME = "[A-Za-z0-9_]+/[a-z]+/[A-Za-z0-9_]+"

_AFTER_ROOT = re.compile(rf"(?:/@([a-z]+))?({ROS_NAME})?(?:/@(.*))?", re.DOTALL)
_LONGEST_NAME = 200
"""Characters of a ROS name. A stream's name may have 255 bytes."""
_LONGEST_PART = 64
"""Bytes. A longer one is cut, and ends in a digest."""


class Name(NamedTuple):
    prefix: str
    kind: str
    subject: str
    """The topic or the service, if it has one."""
    part: str


def parse(stream: str) -> Name | None:
    before, root, after = f"/{stream}".partition(f"/{ROOT}/")
    match = _AFTER_ROOT.fullmatch(f"/{after}")
    prefix = f"{before}/"[1:]
    return Name(prefix, *match.groups("")) if root and match and any(match.groups()[:2]) else None


def can_cross(name: str, kind: str) -> bool:
    """DDS allows names that ROS does not, and one such would spoil a whole manifest."""
    fit = re.fullmatch(ROS_NAME, name) and re.fullmatch(TYPE_NAME, kind)
    return bool(fit) and max(len(name), len(kind)) <= _LONGEST_NAME


def stream_of(kind: str, subject: str = "", part: str = "") -> str:
    """Without a prefix."""
    if len(whole := part.encode()) > _LONGEST_PART or not part.isprintable():
        start = "".join(filter(str.isprintable, whole[:48].decode(errors="ignore")))
        part = f"{start}~{hashlib.sha256(whole).hexdigest()[:12]}"
    return ROOT + (kind and f"/@{kind}") + subject + (part and f"/@{part}")


def namespace_of(prefix: str) -> str:
    """Where a robot's topics are at the base. `robot-7/` gives `/robot_7`."""
    words = [re.sub("[^A-Za-z0-9]+", "_", each) for each in prefix.split("/") if each]
    return "".join(f"/_{each}" if each[0].isdigit() else f"/{each}" for each in words)
