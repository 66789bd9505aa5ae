import pytest

from aoi_service.connectors.mavlink import streams
from aoi_service.connectors.mavlink.frames import Frame
from aoi_service.connectors.mavlink.parcels import Kind, Parcel, pack
from aoi_service.connectors.mavlink.router import Value
from tests.connectors.mavlink.world import Peer, World


@pytest.mark.parametrize("version", [1, 2])
def test_state_has_readable_names_and_arrives_with_no_gaps(version):
    world = World(version=version)
    mav = world.vehicle.mav
    for at in range(300):
        mav.seq = at * 7 % 256
        mav.attitude_send(at, 0, 0, 0, 0, 0, 0)
        mav.named_value_float_send(at, [b"Lights", b"a/*"][at % 2], 1.0)
        world.run(0.01)
    world.run(1)
    names = {name.removeprefix("mavlink/1/1/") for name in world.air.terms}
    assert names == {
        "HEARTBEAT",
        "ATTITUDE",
        *(f"NAMED_VALUE_FLOAT/{n}" for n in ("Lights", "a%2F%2A")),
    }
    assert world.station.of("ATTITUDE")[-1].time_boot_ms == 299
    assert [m.get_seq() for m in world.station.got] == [
        n % 256 for n in range(len(world.station.got))
    ]


def test_a_command_goes_to_its_target_alone_and_nothing_comes_back():
    world = World()
    second, camera = Peer(world.air, 2), Peer(world.air, 1, 100)
    world.run(1.2)
    world.station.command(target=2)
    world.station.command(target=9)
    camera.command(target=1)
    world.run(1)
    assert [m.get_srcSystem() for m in second.of("COMMAND_LONG")] == [255]
    assert [m.get_srcComponent() for m in world.vehicle.of("COMMAND_LONG")] == [100]
    assert not camera.of("COMMAND_LONG") + world.station.of("COMMAND_LONG")
    assert not any("COMMAND" in name for name in world.air.published)
    sources = {(m.get_srcSystem(), m.get_srcComponent()) for m in second.got}
    assert sources == {(1, 1), (1, 100), (255, 190)}


def test_a_peer_that_sends_everything_back_makes_no_loop():
    world = World()
    world.station.answer = lambda message: world.station.write(message.get_msgbuf())
    before = len(world.station.got)
    world.run(5)
    assert len(world.station.got) - before == world.ground.drops["source_error"] == 5
    assert {m.get_srcSystem() for m in world.vehicle.got} == {255}


def test_traffic_that_has_gone_is_removed_and_cannot_crowd_out_another_system():
    world = World()
    second = Peer(world.air, 2)
    for address in range(streams.MAX_STREAMS_PER_SYSTEM):
        world.vehicle.mav.adsb_vehicle_send(address, 0, 0, 0, 0, 0, 0, 0, b"", 0, 0, 0, 0)
    second.mav.attitude_send(1, 0, 0, 0, 0, 0, 0)
    world.run(1)
    assert world.air.drops == {"stream_limit": 1}
    assert world.station.of("ATTITUDE")
    world.air.router.advance(world.now + 71)
    assert not [name for name in world.air.terms if "ADSB" in name]


def test_what_a_hub_kept_from_before_is_not_passed_off_as_new():
    world = World()
    value = pack(Parcel(Kind.FRAMES, (Frame(2, 3, 1, 30, 39, b"\1"),)))
    world.ground.router.arrived(Value("s", value, b"", False, -60, 0, 1e9), world.now)
    world.ground.router.arrived(Value("s", {"a": 1}, b"", False, 1, 0, 1e9), world.now)
    world.run(0.1)
    assert (world.station.of("ATTITUDE"), world.ground.drops) == ([], {"sink_error": 1})


@pytest.mark.parametrize("delay", [0.01, 0.7, 1.5])
def test_nothing_that_a_station_sends_outlives_a_cut_and_all_of_it_crosses_a_long_link(delay):
    def send():
        world.station.command()
        world.station.mav.manual_control_send(1, 0, 0, 0, 0, 0)
        world.station.mav.statustext_send(6, b"hello")
        world.station.write(Frame(2, 255, 190, 54321, 1, b"x").to_bytes())

    world = World(delay)
    world.run(4)
    world.cut(10)
    send()
    world.run(delay + 0.02)
    world.vehicle.got.clear()
    world.run(10 + delay)
    assert {m.get_type() for m in world.vehicle.got if m.at < world.back + delay} == set()
    assert {m.get_type() for m in world.vehicle.got} <= {"HEARTBEAT"}
    send()
    world.run(delay + 0.1)
    assert len({m.get_type() for m in world.vehicle.got} - {"HEARTBEAT"}) == 4


def test_an_unknown_message_outlives_a_cut_only_if_it_is_a_vehicles():
    world = World()
    world.cut(10)
    world.station.write(Frame(2, 42, 1, 54321, 1, b"x").to_bytes())
    world.vehicle.write(Frame(2, 1, 1, 54321, 1, b"x").to_bytes())
    world.run(11)
    assert [len(each.of("UNKNOWN_54321")) for each in (world.vehicle, world.station)] == [0, 1]


def test_a_frame_that_waits_for_a_slow_port_expires_there():
    world = World()
    world.air.peers.clear()
    world.station.command()
    world.run(3)
    world.vehicle.read()
    assert not world.vehicle.of("COMMAND_LONG")
    assert world.air.drops["expired"]


@pytest.mark.parametrize("slow", ["buttons", "to/1/MANUAL"])
def test_each_press_and_release_arrives_once_whichever_stream_is_slower(slow):
    world = World()
    world.lag = lambda stream: 0.3 * (slow in stream)
    for buttons in [0, 1, 1, 0, 0, 2, 0, 0] + [0] * 20:
        world.station.mav.manual_control_send(1, 0, 0, 0, 0, buttons)
        world.run(0.04)
    seen = [0] + [m.buttons for m in world.vehicle.of("MANUAL_CONTROL")]
    assert [b for a, b in zip(seen, seen[1:], strict=False) if a != b] == [1, 0, 2, 0]  # noqa: RUF007


def test_the_fragments_of_a_correction_cross_as_one_value():
    world = World()
    for flags, size in (1, 180), (3, 180), (5, 7), (8, 180), (17, 180), (24, 9):
        world.station.mav.gps_rtcm_data_send(flags, size, [1] * 180)
    world.run(0.2)
    assert [m.flags for m in world.vehicle.of("GPS_RTCM_DATA")] == [1, 3, 5, 8, 17, 24]
    assert world.ground.published.count("mavlink/255/190/GPS_RTCM_DATA") == 4
