"""The two things that the bridge's logic acts on: the daemon, and the ROS graph."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

Offers = Callable[[str, str], bool]
"""Whether a name in a channel, with this type, is offered to the far end."""


class Terms(NamedTuple):
    """What is suggested for a stream. The user's patterns win."""

    queue: str | None = None
    expire: float | None = None
    weight: float | None = None


class Link(Protocol):
    """The daemon. `alias` is a ROS name, by which the user's patterns also know the stream."""

    def begin(self, stream: str, alias: str, terms: Terms) -> bool:
        """False if the stream cannot have these terms. It must then not be published."""

    def publish(self, stream: str, value: object, born: float, meta: bytes = b"") -> None: ...

    def remove(self, stream: str) -> None: ...

    def is_queued(self, stream: str, alias: str) -> bool: ...

    def expires(self, stream: str, alias: str) -> bool: ...

    def warn(self, text: str) -> None:
        """Each text is logged once."""


class Ros(Protocol):
    def send(self, *command: object) -> None:
        """The name and the arguments of a method of the agent's `Node`."""


class Endpoint(NamedTuple):
    """Another node's publisher or subscription."""

    type: str
    hash: str = ""
    reliable: bool = True
    latched: bool = False
    id: bytes = b""


class Graph(NamedTuple):
    """It leaves out the bridge's own node."""

    publishers: Mapping[str, Sequence[Endpoint]]
    subscribers: Mapping[str, Sequence[Endpoint]]
    services: Mapping[str, str]
    bridges: Collection[str] = ()
    """The runs of other bridges that have a node in it."""

    def under(self, namespace: str) -> "Graph":
        """The names in it, as they are without it."""
        start = f"{namespace}/"
        publishers, subscribers, services = (
            {name[len(namespace) :]: each for name, each in table.items() if name.startswith(start)}
            for table in (self.publishers, self.subscribers, self.services)
        )
        return Graph(publishers, subscribers, services, self.bridges)  # type: ignore[arg-type]


class Value(NamedTuple):
    """One that has come from the far end. `data` is None if its stream has ended."""

    stream: str
    data: object
    meta: bytes
    born: float
    uncertainty: float
    expires: float
    queued: bool


class Scope(NamedTuple):
    """What the parts of one channel share. A ROS name is without the `namespace` but in ROS."""

    link: Link
    ros: Ros
    prefix: str
    namespace: str
    end: str
    """This end's name, which outlasts a restart."""
    run: str
    started: float

    def key(self, name: str, slot: str = "") -> tuple[str, str, str]:
        """The agent's name for one of our entities."""
        return self.prefix, name, slot

    def is_new(self, value: Value) -> bool:
        """Whether it was certainly made during this run, and so no earlier run has had it."""
        return value.born - value.uncertainty > self.started
