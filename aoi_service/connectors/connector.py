"""The base of every source, sink and bridge."""

from collections.abc import Sequence
from typing import Literal

Role = Literal["source", "sink", "bridge"]


class Connector:
    """One use of `KIND:TARGET` in a `role`. A kind has each role for which it has the method:

        async def source(self, node: Node) -> None
        async def sink(self, node: Node) -> None
        async def bridge(self, node: Node) -> None

    That runs on the daemon's event loop, until it returns or is cancelled.
    """

    streams: Sequence[str] = ()
    """For a bridge, the patterns of the streams that it exchanges with the far end."""

    prefix = strip_prefix = ""
    """For a bridge, the daemon's `--prefix` and `--strip-prefix`. They are set before `check`."""

    def __init__(self, kind: str, target: str, role: Role) -> None:
        self.kind, self.target, self.role = kind, target, role

    def check(self) -> None:
        """Called before the daemon starts. Raise InputError if `target` is unusable."""

    def join(self, other: "Connector") -> bool:
        """A bridge is offered each later use of its kind. True takes on that one's work too."""
        return False
