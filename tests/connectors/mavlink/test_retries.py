import pytest

from tests.connectors.mavlink.world import World


def acknowledging(world, ignore=0):
    def answer(message):
        if message.get_type() == "COMMAND_LONG" and len(world.vehicle.of("COMMAND_LONG")) > ignore:
            world.vehicle.mav.command_ack_send(message.command, 0)

    world.vehicle.answer = answer


def insist(world, first=1):
    """As MAVSDK does. Whether it was confirmed."""
    before = len(world.station.of("COMMAND_ACK"))
    for _ in range(4):
        world.station.command(first=first)
        world.run(0.5)
        if len(world.station.of("COMMAND_ACK")) > before:
            return True
    return False


@pytest.mark.parametrize(("delay", "lag"), [(0.01, 0), (0.3, 0), (0.8, 0), (0.01, 1.2)])
def test_a_command_is_carried_out_once_however_long_its_answer_takes(delay, lag):
    acknowledging(world := World(delay))
    world.lag = lambda stream: lag * ("ACK" in stream)
    assert insist(world)
    world.run(3)
    assert len(world.vehicle.of("COMMAND_LONG")) == len(world.station.of("COMMAND_ACK")) == 1


def test_a_command_that_the_vehicle_missed_is_repaired():
    acknowledging(world := World(), ignore=1)
    assert insist(world)
    assert len(world.vehicle.of("COMMAND_LONG")) == 2


def test_no_repeat_arrives_after_the_station_has_given_up():
    acknowledging(world := World())
    world.cut(2.1)
    assert not insist(world)
    world.run(5)
    assert not world.vehicle.of("COMMAND_LONG")


def test_a_repeat_that_passes_the_answer_on_its_way_out_is_merged():
    acknowledging(world := World(0.23))
    world.station.command()
    world.run(0.5)
    assert world.station.of("COMMAND_ACK")
    world.station.command()
    world.run(1)
    assert len(world.vehicle.of("COMMAND_LONG")) == 1


def test_commands_that_only_look_alike_all_arrive():
    acknowledging(world := World())
    for first in 1, 0, 1:
        world.station.command(first=first)
    world.run(0.15)
    world.station.command(first=1)
    world.run(0.15)
    assert [m.param1 for m in world.vehicle.of("COMMAND_LONG")] == [1, 0, 1, 1]


def test_a_late_answer_does_not_confirm_the_next_command():
    acknowledging(world := World())
    world.lag = lambda stream: 1.5 * ("ACK" in stream) + 0.7 * ("LONG" in stream)
    assert not insist(world)
    world.lag = lambda stream: 5.0
    assert not insist(world, first=0)


def test_a_copy_that_says_it_is_one_is_not_carried_out_again_however_late_it_is():
    acknowledging(world := World())
    world.lag = lambda stream: 5.0 * ("ACK" in stream)
    for confirmation in range(3):
        world.station.command(confirmation=confirmation)
        world.run(3)
    assert len(world.vehicle.of("COMMAND_LONG")) == 1


def test_requests_for_two_messages_are_each_merged():
    world = World(0.8)
    for _ in range(4):
        world.station.command(512, 148)
        world.station.command(512, 245)
        world.run(0.5)
    world.run(3)
    assert [m.param1 for m in world.vehicle.of("COMMAND_LONG")] == [148, 245]


def test_no_parameter_is_set_after_the_station_has_given_up():
    world = World()
    world.cut(3.05)
    for _ in range(6):
        world.station.mav.param_set_send(1, 1, b"1", 5.0, 9)
        world.run(0.5)
    world.run(5)
    assert not world.vehicle.of("PARAM_SET")


def with_parameters(world, count=100):
    values = [0.0] * count

    def answer(message):
        indices = []
        if message.get_type() == "PARAM_REQUEST_LIST":
            indices = range(count)
        elif message.get_type() == "PARAM_REQUEST_READ":
            indices = [message.param_index]
        elif message.get_type() == "PARAM_SET":
            indices = [int(message.param_id)]
            values[indices[0]] = message.param_value
        for index in indices:
            world.vehicle.mav.param_value_send(b"%d" % index, values[index], 9, count, index)

    world.vehicle.answer = answer


def test_parameters_cross_once_for_an_impatient_station():
    with_parameters(world := World(0.7))
    world.lag = lambda stream: 6.0 * ("PARAM_VALUE" in stream)
    for turn in range(12):
        if turn % 2:
            world.station.mav.param_request_read_send(1, 1, b"", 99)
        elif turn < 4:
            world.station.mav.param_request_list_send(1, 1)
        world.run(0.5)
    world.run(5)
    assert [m.param_index for m in world.station.of("PARAM_VALUE")] == list(range(100))
    world.lag = lambda stream: 0.0
    world.station.mav.param_request_read_send(1, 1, b"", 99)
    world.run(2)
    assert len(world.station.of("PARAM_VALUE")) == 101


def test_a_parameter_that_has_arrived_but_is_unread_is_not_asked_for():
    with_parameters(world := World())
    world.station.answer = lambda m: world.station.mav.param_request_read_send(1, 1, b"", 5)
    world.station.mav.param_request_list_send(1, 1)
    world.run(0.5)
    assert len(world.station.of("PARAM_VALUE")) == 100
    assert not world.vehicle.of("PARAM_REQUEST_READ")


def test_a_parameter_that_is_set_during_the_list_is_confirmed_at_once_and_ends_right():
    with_parameters(world := World())
    world.lag = lambda stream: 3.0 * stream.endswith("1/PARAM_VALUE")
    world.station.mav.param_request_list_send(1, 1)
    world.run(0.5)
    world.station.mav.param_set_send(1, 1, b"90", 5.0, 9)
    world.run(0.3)
    assert [m.param_value for m in world.station.of("PARAM_VALUE") if m.param_index == 90] == [5.0]
    world.run(6)
    assert [m.param_value for m in world.station.of("PARAM_VALUE") if m.param_index == 90][-1] == 5


def test_a_burst_is_asked_for_once_and_dropped_when_its_client_gives_up():
    def ftp(peer, target, seq, opcode, answers=0):
        data = [*seq.to_bytes(2, "little"), 1, opcode, 0, answers, *[0] * 6, *[1] * 200]
        peer.mav.file_transfer_protocol_send(0, *target, data + [0] * (251 - len(data)))

    world = World(gap=0.01)
    ftp(world.station, (1, 1), 0, 15)
    world.run(0.1)
    for seq in range(1, 1000):
        ftp(world.vehicle, (255, 190), seq, 128, 15)
    world.run(0.5)
    ftp(world.station, (1, 1), 40, 15)
    ftp(world.station, (1, 1), 41, 1)
    world.run(10)
    assert [m.payload[3] for m in world.vehicle.of("FILE_TRANSFER_PROTOCOL")] == [15, 1]
    got = [m.payload[0] for m in world.station.of("FILE_TRANSFER_PROTOCOL")]
    assert got == list(range(1, len(got) + 1))
    assert 50 < len(got) < 250
