"""A far topic's latched values, and the publishers here that hold them for late joiners."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from aoi_service.connectors.ros2 import parts
from aoi_service.connectors.ros2.records import Offer, Tag


class Part(NamedTuple):
    tag: Tag
    born: float
    data: bytes


class Change(NamedTuple):
    """What a publisher is to hold. With no `data`, it is to go."""

    slot: str
    is_new: bool
    data: bytes | None


class Latched:
    """Parts that can be joined share one publisher. Others have one each, as at the source."""

    def __init__(self) -> None:
        self.parts: dict[str, Part] = {}
        """By stream."""
        self.slots: dict[str, object] = {}
        """What each publisher was last given."""

    def changes(self, outlet: Offer, runs: Collection[str]) -> Iterator[Change]:
        """Only parts from these `runs` count, since a hub also holds those of earlier ones."""
        current = {
            stream: part
            for stream, part in sorted(self.parts.items(), key=lambda item: item[1].born)
            if part.tag.run in runs and part.tag.offer.type == outlet.type
        }
        due = {stream: (part.born, part.data) for stream, part in current.items()}
        if parts.can_join(outlet.type) and not outlet.queued:
            union = parts.union(outlet.type, (part.data for part in current.values()))
            due = {f"union {index}": (0.0, data) for index, data in enumerate(union)}
        before, self.slots = self.slots, dict(due)
        for slot in before.keys() - due.keys():
            yield Change(slot, False, None)
        for slot, held in due.items():
            if held != before.get(slot):
                yield Change(slot, slot not in before, held[1])
