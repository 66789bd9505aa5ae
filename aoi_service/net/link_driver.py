"""One link of a running sender: its sockets, its counts and its log."""

from collections.abc import Callable

from aoi_service.net import clock
from aoi_service.net.dial import make_dialer
from aoi_service.net.dialer import OnPacket
from aoi_service.net.link_url import LinkUrl
from aoi_service.net.sender_log import SenderLog
from aoi_service.net.tcp.dialer import TcpDialer
from aoi_service.net.throttle import ThrottledLog
from aoi_service.protocol.events import Acknowledged, Connected, Rejected
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.reasons import Reason


class LinkDriver:
    def __init__(self, core: SenderCore, index: int, target: LinkUrl) -> None:
        self.port, self._link = core.ports[index], core.links[index]
        self.bytes_sent = self.bytes_received = 0
        """In packets, without the IP, UDP or TCP headers around them."""
        self.news = SenderLog(str(target), ThrottledLog("aoi_service.sender"))
        self._target, self._dropped = target, core.dropped
        self._held: bytes | None = None
        """The newest packet that found no path, which goes if one opens before the next."""
        self._leader: bytes | None = None
        """The first of a pair, which waits while the second is built so that they leave as one."""

    @property
    def peer_is_released(self) -> bool:
        return (sending := self._link.sending) is not None and not sending.is_framed

    def open(self, on_packet: OnPacket, on_open: Callable[[], None]) -> None:
        self.dialer = make_dialer(self._target, on_packet, on_open)

    def close(self) -> None:
        if goodbye := self._link.close():
            self.dialer.send(goodbye)
        self.dialer.close()

    def send(self, packet: bytes) -> None:
        """Call `flush` after the last."""
        self.flush()
        if (sending := self._link.sending) is not None and sending.led:
            self._leader = packet
        else:
            self._write(packet)

    def flush(self) -> None:
        if (leader := self._leader) is not None:
            self._leader = None
            self._write(leader)

    def _write(self, packet: bytes) -> None:
        if self._held is not None and self._link.connection is not None:
            self._dropped[Reason.BACKLOG] += 1
        self._held = None if self.dialer.send(packet) else packet
        self.bytes_sent += len(packet) if self._held is None else 0

    def path_opened(self) -> None:
        held, self._held = self._held, None
        if held is not None and self._link.connection is not None:
            self._write(held)
        (self._link if held is None else self.port).path_opened(clock.now())

    def redial(self, silence: float) -> None:
        self.news.silence(silence, self.dialer.problem)
        self._held = None
        self.dialer.dial()
        if isinstance(self.dialer, TcpDialer) and not self.dialer.has_path:
            self._link.path_abandoned()

    def receive(
        self, now: float, packet: bytes, resent: bool
    ) -> Connected | Acknowledged | Rejected | None:
        self.bytes_received += len(packet)
        event = self.port.receive(now, packet, resent)
        if isinstance(event, Acknowledged):
            self.news.answered(self._link)
            for slot in event.refused:
                self.news.refused(slot)
            self.dialer.problem = ""
        elif isinstance(event, Connected):
            self.news.connected(event.rtt, self.peer_is_released)
            self.dialer.problem = ""
        elif event is not None:
            self.news.rejected(event.reason)
        return event
