"""Getting all of a broker's retained messages, and knowing it.

Nothing in MQTT marks the last one, and a broker whose queue for us is full drops the rest in
silence. But a repeated subscription brings them again (MQTT 5.0, section 3.8.4). So a filter is
asked for again, followed by one topic that is known to be retained, the sentinel. If that topic
comes twice, the queue had room to the end.
"""

import asyncio
from collections.abc import Awaitable, Callable, Container, Iterable, Sequence

from aoi_service.connectors.mqtt.session import Session
from aoi_service.connectors.mqtt.topics import has_wildcard, matches
from aoi_service.limits import MAX_STREAMS
from aoi_service.net.clock import now

QUIET = 0.5
"""Seconds without another topic that end a replay. EMQX goes on after answering later requests."""

_LONGEST = 60.0
"""Seconds that one replay is waited for."""

Subscribe = Callable[[Sequence[str]], Awaitable[dict[str, int | None]]]


class Replay:
    """Give each retained message to `note`. A sentinel that is in `keep` stays subscribed."""

    def __init__(self, session: Session, subscribe: Subscribe, keep: Container[str]) -> None:
        self.heard: dict[str, int] = {}
        """The retained topics so far, with how many messages each has had."""
        self.asked: Sequence[str] = ()
        self._session = session
        self._subscribe = subscribe
        self._keep = keep
        self._copies: dict[str, int] = {}
        self._ahead: dict[str, int] = {}
        """How many of a topic's copies may have been new messages, ahead of the stored one."""
        self._confirming = False
        self._grew = 0.0

    def note(self, topic: str) -> bool:
        """Whether the message may be a stored one. Nothing tells it from a new one for sure."""
        first = topic not in self.heard
        if not first or len(self.heard) < MAX_STREAMS:
            self.heard[topic] = self.heard.get(topic, 0) + 1
        expected = sum(matches(topics, topic) for topics in self.asked)
        if not expected:
            return first
        copies = self._copies[topic] = self._copies.get(topic, 0) + 1
        if copies == 1:
            self._grew = now()
        return copies - self._ahead.get(topic, 0) <= expected

    def was_news(self, topic: str) -> None:
        """The last message differed from the one before. If a subscription stood already, it may
        have been published just before the request, and its stored copy is then still to come."""
        if self._confirming and topic in self._copies:
            self._ahead[topic] = self._copies[topic]

    async def ask(self, filters: Sequence[str]) -> dict[str, int | None]:
        """Subscribes and waits out the replay. Returns the filters that were not granted."""
        self.asked, self._copies, self._ahead = filters, {}, {}
        try:
            with self._session.reading_ahead():
                refused = await self._subscribe(filters)
                answered = await self._session.barrier()
                started = self._grew = now()
                while (wait := min(self._grew + QUIET, started + _LONGEST) - now()) > 0:  # noqa: ASYNC110
                    await asyncio.sleep(wait)
        finally:
            self.asked = ()
        return refused if answered else dict.fromkeys(filters) | refused

    async def confirm(self, topics: str, known: Iterable[str] = ()) -> bool:
        """Asks for a filter again. True if `heard` then has every retained topic under it.

        `known` are topics that were retained before. They serve as the sentinel if nothing was
        heard, which shows up a broker that replays only for filters without wildcards.
        """
        self._confirming = True
        covered = [name for name in self.heard if matches(topics, name)]
        # A new message in the sentinel's topic would pass for a copy, so take the quietest.
        sentinel = min(covered, key=self.heard.__getitem__, default=None)
        sentinel = sentinel or next((name for name in known if matches(topics, name)), None)
        if sentinel is None or not has_wildcard(topics):
            return not await self.ask([topics]) and not (has_wildcard(topics) and self._copies)
        refused = await self.ask([topics, sentinel])
        if sentinel not in self._keep:
            await self._session.unsubscribe([sentinel])
        copies = self._copies.get(sentinel, 0)
        if not copies and sentinel in self.heard:
            self.heard[sentinel] += MAX_STREAMS  # It may have been deleted: try another next.
        return not refused and (copies >= 2 or not self._copies)
