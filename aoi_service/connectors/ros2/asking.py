"""A receiver speaks for its readers that are no bridges, by telling each robot what they ask for.

It needs no ROS, and does nothing until a bridge has subscribed.
"""

import asyncio
import contextlib
from collections.abc import Callable, Collection, Iterable, Sequence
from fnmatch import fnmatchcase

from aoi_service.connectors import Node, Removed, Updated
from aoi_service.connectors.ros2 import names
from aoi_service.errors import InputError

_LOOK = 0.25
"""Seconds between looks at the readers."""

_NO_PARTS = names.BRIDGE, names.CALL, names.REPLY, names.ASKED

Reader = tuple[Sequence[str], Sequence[str]]
"""The patterns that it has asked for, and those that it may read."""


async def speak_for(
    readers: Callable[[], Collection[Reader]], reading: Node, publishing: Node
) -> None:
    """Runs until it is cancelled."""
    while not any(each.endswith(names.PATTERNS) for asks, _ in readers() for each in asks):  # noqa: ASYNC110
        await asyncio.sleep(2 * _LOOK)
    from aoi_service.connectors.ros2.records import Manifest, read

    offers: dict[str, frozenset[str]] = {}

    async def follow() -> None:
        async for event in reading.events(f"*{names.stream_of(names.BRIDGE)}/*"):
            if isinstance(event, Updated) and (manifest := read(Manifest, event.value)):
                offers[event.name] = frozenset(manifest.topics)
            elif isinstance(event, Updated | Removed):
                offers.pop(event.name, None)

    async def answer() -> None:
        told: dict[str, list[str]] = {}
        before: object = None
        while True:
            if before != (state := (dict(offers), readers())):
                before, answers = state, asked(*state)
                for stream in told.keys() | answers.keys():
                    with contextlib.suppress(InputError):  # A sender has taken the name.
                        if stream not in answers:
                            publishing.remove(stream)
                        elif answers[stream] != told.get(stream):
                            publishing.publish(stream, answers[stream])
                told = answers
            await asyncio.sleep(_LOOK)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(follow())
        await answer()


def asked(offers: dict[str, frozenset[str]], readers: Iterable[Reader]) -> dict[str, list[str]]:
    """The value of each `@asked`, given the topics in each manifest.

    To ask for a manifest by its very name is to ask for all that it offers, since the page has no
    row for a topic that is not crossing.
    """
    others = [
        (patterns, may_read)
        for asks, may_read in readers
        if (patterns := [each for each in asks if not each.endswith(names.PATTERNS)])
    ]
    found: dict[str, set[str]] = {}
    for manifest, topics in offers.items():
        if name := names.parse(manifest):
            wanted = found.setdefault(name.prefix + names.stream_of(names.ASKED), set())
            for topic in topics:
                stream = name.prefix + names.stream_of(names.TOPIC, topic)
                if any(
                    (manifest in asks or _covers(asks, stream)) and _covers(may, stream)
                    for asks, may in others
                ):
                    wanted.add(topic)
    return {stream: sorted(topics) for stream, topics in found.items()}


def _covers(patterns: Sequence[str], stream: str) -> bool:
    """Whether they match a topic's stream, or could match one of its parts."""
    return any(
        fnmatchcase(stream, each.partition("/@")[0]) or fnmatchcase(f"{stream}/@", each)
        for each in patterns
        if not each.partition("/@")[2].startswith(_NO_PARTS)
    )
