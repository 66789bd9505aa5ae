"""`--strip-prefix`: a daemon's streams under shorter names.

A name without the prefix stays as it is. If two streams then have one name, the one that had the
prefix hides the other.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

from aoi_service.net.events import Change, Peer, Removed, Updated
from aoi_service.reasons import Reason

if TYPE_CHECKING:
    from aoi_service.connectors.node import Reading, Taking

C = TypeVar("C", bound=Updated | Removed)


class _Peer(Peer):
    __slots__ = ("_prefix",)

    def __init__(self, peer: Peer, prefix: str) -> None:
        super().__init__(peer._session)
        self._prefix = prefix

    def may_write(self, name: str) -> bool:
        return super().may_write(self._prefix + name) or super().may_write(name)


class _Held(Mapping[str, Updated]):
    def __init__(self, held: Mapping[str, Updated], prefix: str) -> None:
        self._held, self._prefix = held, prefix

    def short(self, name: str) -> str:
        return name.removeprefix(self._prefix) or name

    def whole(self, name: str) -> str | None:
        """The name of the stream that is shown as `name`, if one is."""
        wholes = (each for each in (self._prefix + name, name) if self.short(each) == name)
        return next((each for each in wholes if each in self._held), None)

    def renamed(self, change: C) -> C:
        return change._replace(name=self.short(change.name), peer=_Peer(change.peer, self._prefix))  # type: ignore[return-value]

    def __getitem__(self, name: str) -> Updated:
        if (whole := self.whole(name)) is None:
            raise KeyError(name)
        return self.renamed(self._held[whole])

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.whole(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(map(self.short, self._held)))

    def __len__(self) -> int:
        """It counts a hidden stream too, since sinks ask at each change and only to set limits."""
        return len(self._held)


class _Taking:
    def __init__(self, taking: "Taking", held: _Held) -> None:
        self._taking, self._held = taking, held

    def __bool__(self) -> bool:
        return bool(self._taking)

    def done(self, change: Change, expired: bool = False, failed: bool = False) -> None:
        self._taking.done(change, expired, failed)

    def pop(self) -> Updated | Removed | None:
        change = self._taking.pop()
        return change and self._held.renamed(change)


class Stripped:
    """Stands in for a receiver or a subscriber."""

    def __init__(self, reading: "Reading", prefix: str) -> None:
        self._reading, self._prefix = reading, prefix
        self.urls, self.listens = reading.urls, reading.listens
        self.held = _Held(reading.held, prefix)

    def watch(
        self, note: Callable[[Updated | Removed], None]
    ) -> contextlib.AbstractContextManager[None]:
        def renaming(change: Updated | Removed) -> None:
            name = self.held.short(change.name)
            shown = self.held.whole(name)
            if shown in (None, change.name):
                note(self.held.renamed(change))
            elif name != change.name:  # Its removal uncovers the stream that it hid.
                note(self.held[name])

        return self._reading.watch(renaming)

    @contextlib.contextmanager
    def queued(
        self, wants: Callable[[str, Peer], object], wake: Callable[[], None], window: int = 1
    ) -> Iterator[_Taking]:
        """No queued value is hidden, since each must arrive."""
        short = self.held.short
        with self._reading.queued(
            lambda name, peer: wants(short(name), peer), wake, window
        ) as each:
            yield _Taking(each, self.held)

    def is_in_time(self, change: Updated | Removed) -> bool:
        return self._reading.is_in_time(change)

    def peers(self) -> set[Peer]:
        return self._reading.peers()

    def discard(self, name: str) -> None:
        self._reading.discard(self.held.whole(name) or name)

    def count(self, reason: Reason) -> None:
        self._reading.count(reason)
