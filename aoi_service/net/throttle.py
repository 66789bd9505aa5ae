"""Logging that a flood cannot turn into a flood of lines."""

import logging
from collections.abc import Hashable

from aoi_service.net.clock import now
from aoi_service.text import printable

_QUIET = 10.0
"""Seconds after a line in which others on its topic are only counted."""


class ThrottledLog:
    """One line per topic per 10 s. Topics must come from a small fixed set."""

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)
        self._topics: dict[Hashable, tuple[float, int]] = {}

    def warning(self, topic: Hashable, message: str) -> None:
        self._log(logging.WARNING, topic, message)

    def info(self, topic: Hashable, message: str) -> None:
        self._log(logging.INFO, topic, message)

    def is_quiet(self, topic: Hashable) -> bool:
        """Whether a line on `topic` would only be counted."""
        return now() < self._topics.get(topic, (0.0, 0))[0]

    def _log(self, level: int, topic: Hashable, message: str) -> None:
        quiet_until, skipped = self._topics.get(topic, (0.0, 0))
        if now() < quiet_until:
            self._topics[topic] = quiet_until, skipped + 1
            return
        self._topics[topic] = now() + _QUIET, 0
        suffix = f" (and {skipped} more like it)" if skipped else ""
        self._logger.log(level, "%s%s", printable(message, 600), suffix)
