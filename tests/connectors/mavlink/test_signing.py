import random

from tests.connectors.mavlink.test_missions import Autopilot, Client, plan
from tests.connectors.mavlink.world import Peer, World

KEY = bytes(range(32))


def test_sealed_frames_keep_their_order_and_no_stream_starves():
    world, chance = World(gap=0.02, key=KEY), random.Random(1)
    mav = world.vehicle.mav
    world.lag = lambda stream: 0.02 if "ATTITUDE" in stream else chance.uniform(0.1, 0.3)
    world.every(0.05, lambda: mav.attitude_send(1, 0, 0, 0, 0, 0, 0))
    world.every(0.5, lambda: mav.vfr_hud_send(0, 0, 0, 0, 0, 0))
    world.run(5)
    for index in range(100):
        mav.param_value_send(b"%d" % index, 0, 9, 100, index)
    mav.statustext_send(6, b"done")
    world.run(15)
    station = world.station
    assert (station.mav.signing.reject_count, station.of("BAD_DATA")) == (0, [])
    assert (len(station.of("PARAM_VALUE")), len(station.of("STATUSTEXT"))) == (100, 1)
    assert len(station.of("VFR_HUD")) > 15  # Of 40. What attitude overtakes has to be dropped.
    assert len(station.of("HEARTBEAT")) > 13


def test_a_sealed_command_is_not_overtaken_by_the_sticks():
    world = World(key=KEY)
    world.lag = lambda stream: 0.4 * ("COMMAND" in stream)
    world.station.command()
    world.every(0.04, lambda: world.station.mav.manual_control_send(1, 0, 0, 0, 0, 0))
    world.run(1)
    assert len(world.vehicle.of("COMMAND_LONG")) == 1
    assert world.vehicle.of("MANUAL_CONTROL")[-1].at > world.now - 0.1
    assert world.vehicle.mav.signing.reject_count == 0


def test_a_sealed_mission_crosses_step_by_step():
    world = World(key=KEY)
    autopilot, client = Autopilot(world), Client(world)
    assert client.upload(plan(10)) == 0
    assert autopilot.missions[0] == client.download() == plan(10)
    assert ["signing-key" in each for each in world.ground.warnings] == [True]


def test_with_the_key_a_mission_crosses_whole_and_every_frame_is_signed_and_numbered():
    world = World(0.7, key=KEY, port_key=KEY)
    autopilot, client, began = Autopilot(world), Client(world), world.now
    assert client.upload(plan(50)) == 0
    assert autopilot.missions[0] == client.download() == plan(50)
    assert world.now - began < 10
    for peer in world.station, world.vehicle:
        assert all(message.get_signed() for message in peer.got)
        assert [message.get_seq() for message in peer.got] == list(range(len(peer.got)))


def test_the_key_signs_nothing_that_was_forged_replayed_or_unsigned():
    world = World(key=KEY, port_key=KEY)
    world.station.command(1)
    replay = world.station.last_sent
    world.run(3)
    world.station.write(replay)
    Peer(world.ground, 254, key=bytes(32), port_key=KEY).command(2)
    Peer(world.ground, 253, port_key=KEY).command(3)
    world.ground.peers[1:] = []
    world.run(0.5)
    assert [message.command for message in world.vehicle.of("COMMAND_LONG")] == [1]
    assert world.ground.drops == {"source_error": 2}
    assert len(world.vehicle.of("BAD_DATA")) == 1
