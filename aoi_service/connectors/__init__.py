"""Sources, sinks and bridges. These names are public, and docs/connectors.md describes them."""

from aoi_service.connectors.connector import Connector
from aoi_service.connectors.node import Node
from aoi_service.net.clock import now
from aoi_service.net.events import Event, Peer, PeerJoined, PeerLeft, Removed, Updated

__all__ = [
    "Connector",
    "Event",
    "Node",
    "Peer",
    "PeerJoined",
    "PeerLeft",
    "Removed",
    "Updated",
    "now",
]
