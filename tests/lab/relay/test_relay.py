import asyncio
import contextlib
import socket

import pytest

from aoi_service.errors import InputError
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.link.model import Direction, Link, Phase
from aoi_service.lab.relay import crossing, target, tcp, udp
from aoi_service.lab.relay.serve import relay
from aoi_service.net.address import Url
from aoi_service.net.clock import now
from aoi_service.protocol.wire.framing import frame
from bench.harness.daemons import free_port
from tests.connectors.pair import until

HOST = "127.0.0.1"


class Datagrams(asyncio.DatagramProtocol):
    def __init__(self, echo):
        self.echo = echo
        self.got = []
        self.origins = []

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, origin):
        self.got.append(data)
        self.origins.append(origin)
        self.last = now()
        if self.echo:
            self.transport.sendto(data, origin)


class Rig:
    """Echo servers, relays and clients, all closed with the test."""

    def __init__(self, stack):
        self.stack = stack
        self.port = free_port()

    async def relay(self, scheme, link="", host=HOST):
        link = parse_link(link) if isinstance(link, str) else link
        way = relay(Url(scheme, HOST, 0), Url(scheme, host, self.port), link, seed=1)
        self.url = await self.stack.enter_async_context(way)

    async def udp(self, echo=False):
        where = {"local_addr": (HOST, self.port)} if echo else {"remote_addr": self.url[1:]}
        loop = asyncio.get_running_loop()
        transport, end = await loop.create_datagram_endpoint(lambda: Datagrams(echo), **where)
        self.stack.callback(transport.close)
        return end

    async def tcp_server(self, echo=True):
        got = bytearray()

        async def serve(reader, writer):
            with contextlib.suppress(OSError), contextlib.closing(writer):
                while data := await reader.read(1 << 16):
                    got.extend(data)
                    writer.write(data * echo)
                got.extend(b"end")

        self.stack.callback((await asyncio.start_server(serve, HOST, self.port)).close)
        return got

    async def tcp(self):
        reader, writer = await asyncio.open_connection(*self.url[1:])
        self.stack.callback(writer.transport.abort)
        return reader, writer


@pytest.fixture
async def rig():
    async with contextlib.AsyncExitStack() as stack:
        yield Rig(stack)


class Scripted(Link):
    """Loses the forward packets with these numbers, and delays nothing."""

    def __init__(self, *lost):
        super().__init__((Phase(),))
        self.__dict__.update(lost=lost, entered=[])

    def start(self, seed):
        return self, super().start(seed)[1]

    def cross(self, time, size):
        self.entered.append(time)
        return None if len(self.entered) in self.lost else time


async def test_clients_share_one_queue_and_get_their_own_replies(rig):
    await rig.udp(echo=True)
    await rig.relay("udp", '[forward]\nservice = "20ms"\n[reverse]\ndelay = "30ms"')
    clients = [await rig.udp() for _ in range(5)]
    started = now()
    for n, client in enumerate(clients):
        client.transport.sendto(b"%d" % n)
    await until(lambda: all(client.got for client in clients))
    assert [client.got for client in clients] == [[b"%d" % n] for n in range(5)]
    for n, client in enumerate(clients, 1):
        assert client.last - started >= 0.02 * n + 0.03


@pytest.mark.parametrize(("scheme", "size"), [("udp", 3000 + 28), ("tcp", 3004 + 3 * 52)])
async def test_each_byte_takes_its_time_headers_included(rig, monkeypatch, scheme, size):
    cross, transits = Direction.cross, []

    def spy(self, time, size):
        transits.append((arrival := cross(self, time, size)) - time)
        return arrival

    monkeypatch.setattr(Direction, "cross", spy)
    await (rig.udp(echo=True) if scheme == "udp" else rig.tcp_server())
    await rig.relay(scheme, '[forward]\nrate = "800kbit"\n[reverse]\nrate = "200kB/s"')
    started = now()
    if scheme == "udp":
        client = await rig.udp()
        client.transport.sendto(bytes(3000))
        await until(lambda: client.got)
    else:
        reader, writer = await rig.tcp()
        writer.write(frame(bytes(3000)))
        await reader.readexactly(3004)
    assert transits == pytest.approx([size / 100_000, size / 200_000])
    assert now() - started >= sum(transits)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize(
    "link",
    [
        'forward = { service = "mahimahi:trace", grant = "100B", skip = "5s" }',
        'turn = "50ms"\nforward.rate = "100kB/s"\nreverse.rate = "100kB/s"',
    ],
)
async def test_grants_and_turns_take_their_time(rig, tmp_path, scheme, link):
    (tmp_path / "trace").write_text("7")
    await (rig.udp(echo=True) if scheme == "udp" else rig.tcp_server())
    await rig.relay(scheme, parse_link(link, tmp_path))
    started = now()
    if scheme == "udp":
        client = await rig.udp()
        client.transport.sendto(bytes(1000))
        await until(lambda: client.got)
    else:
        reader, writer = await rig.tcp()
        writer.write(frame(bytes(1000)))
        await reader.readexactly(1004)
    assert now() - started >= 0.07


async def test_udp_loses_what_a_policer_cannot_pay_for(rig):
    server = await rig.udp(echo=True)
    await rig.relay("udp", 'forward = { police = "1B/s", police_burst = "2100B" }')
    client = await rig.udp()
    for packet in (b"1" * 1000, b"2" * 1000, b"3" * 1000, b"4"):
        client.transport.sendto(packet)
    await until(lambda: b"4" in server.got)
    assert [packet[:1] for packet in server.got] == [b"1", b"2", b"4"]


async def test_tcp_gets_a_frame_through_a_policer_with_a_far_smaller_bucket(rig, monkeypatch):
    monkeypatch.setattr(tcp, "_LEAST_TIMEOUT", 0.002)
    await rig.tcp_server()
    await rig.relay("tcp", 'forward = { police = "300kB/s", police_burst = "1500B" }')
    reader, writer = await rig.tcp()
    started = now()
    writer.write(data := frame(bytes(range(256)) * 120))
    assert await reader.readexactly(len(data)) == data
    assert now() - started >= 0.1


async def test_udp_loses_what_the_link_loses(rig):
    server = await rig.udp(echo=True)
    await rig.relay("udp", Scripted(2, 3))
    client = await rig.udp()
    for packet in (b"1", b"2", b"3", b"4" * 60_000):
        client.transport.sendto(packet)
    await until(lambda: len(client.got) == 2)
    assert server.got == client.got == [b"1", b"4" * 60_000]


async def test_a_udp_target_and_its_name_may_come_later(rig, monkeypatch, caplog):
    addresses = []

    def look_up(url, flags=0):
        if flags or not addresses:
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return addresses

    def sent_until(condition):
        return until(lambda: client.transport.sendto(b"x") or condition())

    monkeypatch.setattr(target, "look_up", look_up)
    await rig.relay("udp", host="later")
    client = await rig.udp()
    await sent_until(lambda: "cannot resolve later" in caplog.text)
    addresses += [(socket.AF_INET, (host, rig.port)) for host in ("127.0.0.2", HOST)]
    await sent_until(lambda: "Connection refused" in caplog.text)
    await rig.udp(echo=True)
    await sent_until(lambda: client.got)


async def test_the_quietest_udp_client_makes_way(rig, monkeypatch):
    monkeypatch.setattr(udp, "MAX_CLIENTS", 2)
    server = await rig.udp(echo=True)
    await rig.relay("udp")
    steady = await rig.udp()
    for _ in range(5):
        for client in (steady, await rig.udp()):
            count = len(client.got)
            client.transport.sendto(b"x")
            await until(lambda client=client, count=count: len(client.got) > count)
    assert len(set(server.origins[::2])) == 1
    with socket.socket(type=socket.SOCK_DGRAM) as released:
        released.bind(server.origins[1])


async def test_a_long_delay_holds_a_bounded_number_of_bytes(monkeypatch):
    monkeypatch.setattr(crossing, "MAX_CARRIED", 10_000)
    link = crossing.LiveLink(parse_link('[forward]\ndelay = "10ms"'), 0)
    arrived = []
    for _ in range(2):
        carried = [link.carry(0, 1500, lambda: arrived.append(1)) for _ in range(9)]
        assert carried == [True] * 5 + [False] * 4
        await until(lambda: len(arrived) == 5)
        arrived.clear()
    link.close()


async def test_tcp_is_whole_and_in_order_over_loss(rig, monkeypatch):
    monkeypatch.setattr(tcp, "_LEAST_TIMEOUT", 0.002)
    await rig.tcp_server()
    await rig.relay("tcp", '[forward]\nloss = 0.2\ndelay = "1ms"\n[reverse]\nloss = 0.2')
    reader, writer = await rig.tcp()
    data = b"".join(frame(b"%d" % n * (300_000 if n == 100 else 1)) for n in range(1500))
    writer.write(data)
    assert await reader.readexactly(len(data)) == data


async def test_a_lone_tcp_loss_waits_out_a_doubling_timeout(rig):
    await rig.tcp_server()
    await rig.relay("tcp", link := Scripted(1, 2))
    reader, writer = await rig.tcp()
    writer.write(frame(b"x"))
    assert await reader.readexactly(5) == frame(b"x")
    first, second, third = link.entered
    assert second - first >= 0.2
    assert third - second >= 0.4


async def test_a_later_frame_shows_the_gap_and_waits_behind_it(rig, monkeypatch):
    monkeypatch.setattr(tcp, "_LEAST_TIMEOUT", 600)
    await rig.tcp_server()
    await rig.relay("tcp", link := Scripted(1))
    reader, writer = await rig.tcp()
    writer.write(frame(b"1") + frame(b"2"))
    assert await reader.readexactly(10) == frame(b"1") + frame(b"2")
    assert len(link.entered) == 3


async def test_a_tcp_target_may_come_later_and_a_close_follows_the_data(rig):
    await rig.relay("tcp", '[forward]\ndelay = "30ms"')
    reader, _ = await rig.tcp()
    assert await reader.read() == b""
    got = await rig.tcp_server(echo=False)
    _, writer = await rig.tcp()
    writer.write(frame(b"last"))
    writer.close()
    await until(lambda: got == frame(b"last") + b"end")


async def test_tcp_gives_up_on_a_dead_link_and_on_other_protocols(rig, monkeypatch, caplog):
    monkeypatch.setattr(tcp, "_LEAST_TIMEOUT", 0.0005)
    await rig.tcp_server()
    await rig.relay("tcp", "[forward]\nloss = 1")
    for data in (frame(b"x"), b"GET / HTTP/1.1\r\n\r\n"):
        reader, writer = await rig.tcp()
        writer.write(data)
        assert await reader.read() == b""
    assert "not aoi" in caplog.text


@pytest.mark.parametrize(("scheme", "said"), [("udp", "the relay itself"), ("tcp", "both be")])
async def test_a_route_that_cannot_work_is_refused(scheme, said):
    port = free_port()
    with pytest.raises(InputError, match=said):
        async with relay(Url("udp", HOST, port), Url(scheme, HOST, port), parse_link("")):
            pass


async def test_replies_to_a_client_that_has_gone_do_not_cut_off_what_it_sent(rig):
    got = await rig.tcp_server()
    await rig.relay("tcp", '[forward]\nservice = "10ms"')
    _, writer = await rig.tcp()
    writer.write(data := frame(b"x") * 20)
    writer.close()
    await until(lambda: len(got) >= len(data))
    assert got.startswith(data)
