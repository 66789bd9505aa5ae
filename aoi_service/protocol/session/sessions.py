"""A receiver's senders. Each run of one is a session, whatever links and connections it uses."""

from collections.abc import Callable
from weakref import WeakValueDictionary

from aoi_service.protocol.connection.receiving import ReceivingHalf
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.streams.latest.store import Store
from aoi_service.protocol.streams.peer import Peer


class Sessions:
    """A session is its `Peer`. It lasts while it has a connection or owns a stream, and the
    limits on those are its limit."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._peers: WeakValueDictionary[tuple[bytes, bytes], Peer] = WeakValueDictionary()
        self._connections: dict[Peer, list[int]] = {}
        self.on_join: Callable[[Peer], None] = lambda peer: None
        """Called for each connection of a sender."""

    def connections_of(self, key: Key, sender: bytes) -> list[int]:
        """Their ids, oldest first."""
        peer = self._peers.get((key.secret, sender))
        return self._connections.get(peer, []) if peer else []

    def join(self, connection: ReceivingHalf) -> None:
        """Takes a connection that has just been confirmed."""
        claimed = connection.peer
        peer = self._peers.get(name := (claimed.key.secret, claimed.sender))
        # Once a key's rights change, its senders must claim each of their streams again.
        if peer is None or peer.key != claimed.key:
            peer = self._peers[name] = claimed
            self._store.enrol(peer)
        else:
            self._store.welcome_back(peer, claimed.heartbeat)
            peer.health.left = False
            connection.belong_to(peer)
        self._connections.setdefault(peer, []).append(connection.id)
        self.on_join(peer)

    def leave(self, connection: ReceivingHalf) -> None:
        """Takes one that has ended. A goodbye on any says that the sender has stopped."""
        peer = connection.peer
        peer.health.left = peer.health.left or connection.decoder.said_goodbye
        remaining = self._connections[peer]
        remaining.remove(connection.id)
        if not remaining:
            del self._connections[peer]
            self._store.depart(peer)
        elif connection.decoder.said_goodbye:
            peer.stop()  # Its streams make way only once no connection can still write them.
