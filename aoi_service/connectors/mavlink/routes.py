"""Where each system and component has been heard, and so where a frame goes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from aoi_service.connectors.mavlink.frames import Address, Frame
from aoi_service.connectors.mavlink.outbox import Outbox
from aoi_service.connectors.mavlink.recent import Recent

MAX_COMPONENTS = 32
"""Of one system. Past it, the one that has been silent longest is forgotten."""

_MOST_ROUND_TRIP = 4.0
"""Seconds, as for an expiry."""

_TYPE_GCS, _AUTOPILOT_INVALID = 6, 8

_FIRST_STATION = 200
"""By custom, ground stations take their system ids from the top of the range."""


@dataclass
class _Component:
    ports: set[Outbox] = field(default_factory=set)
    far: float = -math.inf
    """When it was last heard over the link."""
    is_station: bool = False
    is_autopilot: bool = False


class Routes:
    """A port is a local peer: a serial line, a TCP connection or a UDP address."""

    def __init__(self) -> None:
        self._ports: dict[Outbox, bool] = {}
        """Each, and whether it has spoken."""
        self._systems: dict[int, Recent[int, _Component]] = {}
        self._round_trips: dict[int, float] = {}

    def open(self, port: Outbox) -> None:
        self._ports[port] = False

    def close(self, port: Outbox) -> None:
        del self._ports[port]
        for system in self._systems.values():
            for component in system.values():
                component.ports.discard(port)

    def heard_here(self, frame: Frame, port: Outbox) -> None:
        self._ports[port] = True
        self._learn(frame).ports.add(port)

    def heard_far(self, frame: Frame, round_trip: float, now: float) -> None:
        self._learn(frame).far = now
        self._round_trips[frame.system] = min(round_trip, _MOST_ROUND_TRIP)

    def _learn(self, frame: Frame) -> _Component:
        system = self._systems.setdefault(frame.system, Recent(MAX_COMPONENTS))
        system[frame.component] = known = system.get(frame.component) or _Component()
        if frame.name == "HEARTBEAT":
            known.is_station = frame.get("type") == _TYPE_GCS
            known.is_autopilot = (
                not known.is_station and frame.get("autopilot") != _AUTOPILOT_INVALID
            )
        return known

    def _components(self, system: int) -> dict[int, _Component]:
        return self._systems.get(system) or {}

    def _meant(self, target: Address) -> Iterable[_Component]:
        """A component that has not spoken may sit behind any other of its system."""
        system = self._components(target[0])
        return [system[target[1]]] if target[1] and target[1] in system else system.values()

    def ports_for(self, frame: Frame) -> list[Outbox]:
        """Never one on which its source was heard. A port that never spoke may hide any target."""
        own = self._components(frame.system).get(frame.component)
        if not (target := frame.target)[0]:
            wanted: Iterable[Outbox] = self._ports
        elif meant := self._meant(target):
            wanted = {port for each in meant for port in each.ports}
        else:
            wanted = [port for port, spoke in self._ports.items() if not spoke]
        return [port for port in wanted if not (own and port in own.ports)]

    def is_echo(self, frame: Frame, port: Outbox) -> bool:
        """Whether a local peer has sent back what we wrote, as two routers in a ring do."""
        own = self._components(frame.system).get(frame.component)
        is_new_here = own is not None and port not in own.ports
        return is_new_here and any(each.has_written(frame) for each in self._ports)

    def is_here(self, target: Address) -> bool:
        return any(each.ports for each in self._meant(target))

    def may_be_far(self, target: Address) -> bool:
        return not (target[0] and self.is_here(target)) or self.last_heard(target) > -math.inf

    def last_heard(self, target: Address) -> float:
        """Over the link."""
        return max((each.far for each in self._meant(target)), default=-math.inf)

    def round_trip(self, system: int) -> float:
        """The least that the link to it allows. For system 0, or a stranger, the longest of all."""
        known = self._round_trips
        return known[system] if system in known else max(known.values(), default=0.0)

    def is_autopilot(self, source: Address) -> bool:
        found = self._components(source[0]).get(source[1])
        return bool(found and found.is_autopilot)

    def is_vehicle(self, system: int) -> bool:
        return any(each.is_autopilot for each in self._components(system).values())

    def vehicles(self) -> list[int]:
        return list(filter(self.is_vehicle, self._systems))

    def is_station(self, system: int) -> bool:
        says_so = any(each.is_station for each in self._components(system).values())
        return (says_so or system >= _FIRST_STATION) and not self.is_vehicle(system)
