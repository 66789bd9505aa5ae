"""Subscribers that only peek at one stream, as `aoi get` does.

Each is sent the value that the receiver holds, and then each newer one, as state. That is a copy
even of a queued stream's value, so it stays in every queue that has it.
"""

from collections.abc import Callable, Mapping

from aoi_service.protocol.session.sharing.catalog import Shared
from aoi_service.protocol.session.sharing.feed import Feed
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.patterns import Matcher, matcher, name_of


class Peeks:
    """It shows the `streams` that `shares` matches. `tell` gives a change to its readers."""

    def __init__(
        self,
        streams: Mapping[str, Stream],
        shares: Matcher,
        tell: Callable[[float, Shared[Feed]], None],
    ) -> None:
        self.names: dict[str, dict[Feed, Shared[Feed] | None]] = {}
        """Those that are peeked at, with what each feed was last shown."""
        self._streams, self._shares, self._tell = streams, shares, tell

    def start(self, now: float, feed: Feed) -> None:
        name = _name(feed)
        if self._shares(name) and matcher(feed.subscription.key.read)(name):
            self.names.setdefault(name, {})[feed] = None
            # To show an expired value would count as losing it, each time that someone asked.
            if (stream := self._streams.get(name)) and now <= stream.expires:
                self._show(now, stream, feed)

    def end(self, feed: Feed) -> None:
        if feed in (feeds := self.names.get(name := _name(feed), {})):
            del feeds[feed]
            if not feeds:
                del self.names[name]

    def show(self, now: float, stream: Stream) -> None:
        """Takes a change of one of `names`."""
        for feed in self.names[stream.name]:
            self._show(now, stream, feed)

    def _show(self, now: float, stream: Stream, feed: Feed) -> None:
        feeds = self.names[stream.name]
        shared = feeds[feed] = feeds[feed] or Shared(stream.name, 0, stream.owner)
        shared.update(now, stream)
        feed.joined[stream.name], shared.readers[feed] = shared, None
        self._tell(now, shared)


def _name(feed: Feed) -> str:
    return name_of(next(iter(feed.subscription.patterns)))
