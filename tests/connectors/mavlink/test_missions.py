import random

import pytest

from tests.connectors.mavlink.world import Peer, World


def plan(count, base=0):
    return [base + 10_000_000 * seq % 900_000_000 for seq in range(count)]


class Speaker:
    """Either side of the protocol. An item is its x, and `loses` says which frames go unheard."""

    def __init__(self, world, peer):
        self.world, self.peer, self.mav, self.loses = world, peer, peer.mav, lambda _: False
        self.type, self.other = 0, (1, 1)
        peer.answer = lambda m: self.loses(m) or getattr(self, m.get_type().lower(), id)(m)

    def send(self, name, *fields):
        extension = [self.type] * bool(self.type)
        getattr(self.mav, f"mission_{name}_send")(*self.other, *fields, *extension)

    def send_item(self, seq, x):
        self.send("item_int", seq, 6, 16, 0, 1, 0, 0, 0, 0, x, 0, 0)


class Autopilot(Speaker):
    """As ArduPilot does, it writes each item in place, so a broken upload leaves a part."""

    def __init__(self, world, room=1000):
        super().__init__(world, world.vehicle)
        self.missions, self.room, self._expected = {0: plan(3, 7)}, room, 0
        world.every(1.0, self._ask)

    def _turn_to(self, message):
        self.other = message.get_srcSystem(), message.get_srcComponent()
        self.type = getattr(message, "mission_type", 0)

    def _ask(self):
        if self._expected:
            self.send("request_int", len(self.missions[self.type]))

    def mission_count(self, message):
        self._turn_to(message)
        if message.count > self.room:
            return self.send("ack", 4)
        self.missions[self.type], self._expected = [], message.count
        return self._ask() if message.count else self.send("ack", 0)

    def mission_item_int(self, message):
        if self._expected and message.seq == len(items := self.missions[self.type]):
            items.append(message.x)
            self._expected -= 1
            self._ask() if self._expected else self.send("ack", 0)

    def mission_request_list(self, message):
        self._turn_to(message)
        self.send("count", len(self.missions[self.type]))

    def mission_request_int(self, message):
        self.send_item(message.seq, self.missions[self.type][message.seq])


class Client(Speaker):
    """It repeats itself each 0.5 s, and gives up as soon as MAVSDK or QGroundControl would."""

    def __init__(self, world, peer=None):
        super().__init__(world, peer or world.station)

    def _begin(self, repeat):
        self.result, self._repeat, self._tries, self._heard = "waiting", repeat, 1, self.world.now
        repeat()

    def wait(self):
        while self.result == "waiting":
            self.world.run(0.01)
            if self.world.now - self._heard > 0.5 * self._tries:
                self._tries += 1
                if self._tries > (5 if self._repeat else 3):
                    self.result = "timeout"
                elif self._repeat:
                    self._repeat()
        return self.result

    def begin_upload(self, items, first=0):
        self._items, self._next, self._copies = items, first, 0
        opening = ("write_partial_list", first, len(items) - 1) if first else ("count", len(items))
        self._begin(lambda: self.send(*opening))

    def upload(self, items):
        self.begin_upload(items)
        return self.wait()

    def mission_request_int(self, message):
        self._copies = 0 if message.seq == self._next else self._copies + 1
        if self.result == "waiting" and self._copies < 4:
            self._repeat, self._tries, self._heard = None, 1, self.world.now
            self._next = message.seq + 1
            self.send_item(message.seq, self._items[message.seq])

    def mission_ack(self, message):
        self.result = message.type

    def download(self):
        self._items = []
        self._begin(lambda: self.send("request_list"))
        return self.wait()

    def mission_count(self, message):
        assert not self._items
        self._count = message.count
        self._ask()

    def _ask(self):
        if len(self._items) < self._count:
            self._begin(lambda: self.send("request_int", len(self._items)))
        else:
            self.send("ack", 0)
            self.result = self._items

    def mission_item_int(self, message):
        if message.seq == len(self._items):
            self._items.append(message.x)
            self._ask()


@pytest.mark.parametrize("count", [0, 1, 2, 5, 6, 65, 66, 200])
@pytest.mark.parametrize(("delay", "gap"), [(0.01, 0), (0.7, 0.1)])
def test_a_mission_of_any_size_crosses_in_a_few_round_trips(count, delay, gap):
    world = World(delay, gap)
    autopilot, client, began = Autopilot(world), Client(world), world.now
    assert client.upload(plan(count)) == 0
    assert autopilot.missions[0] == client.download() == plan(count)
    assert world.now - began < 8 * delay + 1 + count / 40
    assert len(world.vehicle.of("MISSION_COUNT")) == 1
    assert not world.vehicle.of("MISSION_ACK")
    world.run(1.5 * delay + 0.2)
    assert len(world.vehicle.of("MISSION_ACK")) == 1


def test_the_client_is_kept_waiting_while_the_items_cross_slowly():
    world = World(0.3)
    autopilot, client = Autopilot(world), Client(world)
    world.lag = lambda stream: 5.0 * stream.endswith("items")
    assert client.upload(plan(100)) == 0
    lags = iter([3.5, 10.0, 10.0])
    world.lag = lambda stream: next(lags) if stream.endswith("items") else 0.0
    assert autopilot.missions[0] == client.download() == plan(100)


def test_fences_rally_points_and_mavlink_1():
    world = World()
    autopilot, client = Autopilot(world), Client(world)
    for client.type in 1, 2:
        assert client.upload(plan(9, client.type)) == 0
        assert client.download() == plan(9, client.type)
    assert autopilot.missions == {0: plan(3, 7), 1: plan(9, 1), 2: plan(9, 2)}
    Autopilot(old := World(version=1))
    client = Client(old)
    assert client.upload(plan(9)) == 0
    assert client.download() == plan(9)


def test_the_final_ack_is_the_vehicles_or_there_is_none():
    world = World()
    autopilot, client = Autopilot(world, room=10), Client(world)
    assert client.upload(plan(20)) == 4
    autopilot.loses = lambda _: True
    assert client.upload(plan(8)) == client.download() == "timeout"
    assert len(world.station.of("MISSION_ACK")) == len(world.station.of("MISSION_COUNT")) + 1 == 1


@pytest.mark.parametrize("after", [0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 1.1, 1.3])
def test_a_cut_leaves_the_old_mission_or_the_new_and_changes_none_after_a_failure(after):
    world = World(0.15)
    autopilot, client = Autopilot(world), Client(world)
    world.at(world.now + after, lambda: world.cut(10))
    result = client.upload(plan(30))
    then = list(autopilot.missions[0])
    world.run(15)
    assert then == autopilot.missions[0]
    assert then in ([plan(30)] if result == 0 else [plan(30), plan(3, 7)])
    assert client.upload(plan(12)) == 0


@pytest.mark.parametrize("seed", range(5))
def test_frames_that_the_vehicles_line_loses_are_repaired(seed):
    world, chance = World(), random.Random(seed)
    autopilot, client = Autopilot(world), Client(world)
    autopilot.loses = lambda _: chance.random() < 0.1
    assert client.upload(plan(30)) == 0
    assert autopilot.missions[0] == client.download() == plan(30)


def test_two_stations_take_turns():
    world = World()
    autopilot, first = Autopilot(world), Client(world)
    second = Client(world, Peer(world.ground, 254, 190))
    first.begin_upload(plan(30, 1))
    assert (second.upload(plan(30, 2)), first.wait()) == (0, 0)
    assert autopilot.missions[0] in (plan(30, 1), plan(30, 2))


def test_a_script_that_knows_only_the_older_messages_is_served():
    world = World()
    Autopilot(world).missions[0] = plan(3)
    mav = world.station.mav
    mav.mission_request_list_send(1, 0)
    world.run(0.3)
    mav.mission_request_send(1, 0, 2)
    mav.mission_count_send(1, 0, 3, 1)
    world.run(0.6)
    assert [item.x for item in world.station.of("MISSION_ITEM")] == [2.0]
    assert [request.seq for request in world.station.of("MISSION_REQUEST")] == [0]


def test_an_upload_with_no_target_is_for_the_only_vehicle():
    world = World(0.7)
    autopilot, client, began = Autopilot(world), Client(world), world.now
    client.other = 0, 0
    assert client.upload(plan(30)) == 0
    assert autopilot.missions[0] == plan(30)
    assert world.now - began < 4


def test_a_partial_upload_begins_at_the_vehicle_with_all_of_it_in_hand():
    world = World()
    client, vehicle = Client(world), world.vehicle
    client.begin_upload(plan(30), first=20)
    while not vehicle.of("MISSION_WRITE_PARTIAL_LIST"):
        world.run(0.01)
        assert world.now < 5
    world.cut(10)
    for seq in range(20, 30):
        vehicle.mav.mission_request_int_send(255, 190, seq)
    world.run(0.05)
    assert [item.x for item in vehicle.of("MISSION_ITEM_INT")] == plan(30)[20:]


def test_a_downloads_ack_yields_to_a_command_but_not_to_the_next_transfer():
    world = World(0.7)
    Autopilot(world)
    client = Client(world)
    client.download()
    world.station.command()
    client.download()
    world.run(2)
    names = [m.get_type().removeprefix("MISSION_") for m in world.vehicle.got]
    kept = [name for name in names if name in ("COMMAND_LONG", "ACK", "REQUEST_LIST")]
    assert kept == ["REQUEST_LIST", "COMMAND_LONG", "ACK", "REQUEST_LIST", "ACK"]


def test_a_patient_client_gets_a_count_whose_first_copy_expired():
    world = World()
    Autopilot(world)
    world.lag = lambda stream: 5.0 * stream.endswith("1/1/mission/transfer")
    for _ in range(2):
        world.station.mav.mission_request_list_send(1, 1)
        world.run(1.5)
        world.lag = lambda stream: 0.0
    world.run(2)
    assert [each.count for each in world.station.of("MISSION_COUNT")] == [3]
