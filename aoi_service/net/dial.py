"""From a link's URL to its sockets, for a sender or a subscriber."""

from collections.abc import Callable

from aoi_service.net.dialer import Dialer, OnPacket
from aoi_service.net.link_url import LinkUrl
from aoi_service.net.tcp.dialer import TcpDialer
from aoi_service.net.udp.sockets import UdpDialer


def make_dialer(
    target: LinkUrl, on_packet: OnPacket, on_open: Callable[[], None], *, subscribes: bool = False
) -> Dialer:
    """It opens nothing before `dial`."""
    dialer = (TcpDialer if target.options.tcp else UdpDialer)(target.url, on_packet, on_open)
    dialer.via, dialer.dscp, dialer.subscribes = target.via, target.dscp, subscribes
    return dialer
