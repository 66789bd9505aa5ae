"""Who may read what, what an unproved address is sent, and the limits."""

import fnmatch

import msgpack
import pytest

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.lab.simulator.network import Clock
from aoi_service.protocol.events import Rejected
from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.streams.patterns import check_subscription, matcher
from aoi_service.protocol.wire import packets, subscriptions
from aoi_service.reasons import Reason
from tests.faults.readers import Bystander
from tests.protocol.session.sharing.scene import Reader, Scene
from tests.protocol.world import KEY, REMOVED, Host

OTHER = bytes(range(1, 33))


def plaintext(reader):
    """All that the receiver has sealed for this reader, opened with the reader's own key."""
    decrypt = reader.core.links[0]._connection.decrypt
    return b"".join(
        decrypt(noise.nonce(packets.HEADER.unpack_from(each)[3]), each[14:], each[:14])
        for each in reader.data
    )


def test_nothing_crosses_outside_what_is_shared_readable_and_asked_for():
    narrow = Key(OTHER, read=("*/open*", "unshared/*"))
    scene = Scene(share=("a/*", "b/*"), keys=(KEY, narrow), compress=False)
    host, hidden = Host(scene), ["unshared/open", "a/unreadable", "b/open-unasked"]

    def write(value):
        for name in ["a/open", *hidden]:
            host.publish(name, f"{value} of {name}")
        scene.run(1)

    write("old")
    reader = Reader(scene, "a/*", "unshared/*", key=Key(OTHER))
    write("new")
    for name in hidden:
        host.core.remove(host.now, name)
    write("last")
    assert {name for name, _ in reader.seen} == {"a/open"}
    crossed = plaintext(reader)
    assert b"last of a/open" in crossed
    assert not [name for name in hidden if name.encode() in crossed]


@pytest.mark.parametrize(
    ("options", "key", "reason"),
    [
        ({}, OPEN_KEY, Reason.UNKNOWN_KEY),
        ({}, Key(OTHER), Reason.UNKNOWN_KEY),
        ({"share": ()}, KEY, Reason.NOT_SHARED),
        ({"keys": [Key(KEY.secret, read=())]}, KEY, Reason.FORBIDDEN),
        ({"newest_format": 1}, KEY, Reason.VERSION),
    ],
)
def test_a_refused_subscriber_learns_why_and_gets_nothing_until_that_changes(options, key, reason):
    scene = Scene(**options)
    Host(scene).publish("s", 1)
    reader = Reader(scene, key=key)
    scene.run(20)
    assert set(reader.news) == {Rejected(reason)}
    assert not reader.data
    assert len(reader.there.packets) < 25
    assert sum(map(len, reader.back.packets)) <= sum(map(len, reader.there.packets))
    scene.restart(share=["*"], keys=[KEY, key], newest_format=2)
    scene.wait(lambda: reader.latest("s") == 1, most=7)


def test_one_who_knows_only_the_id_of_the_key_gets_no_answer():
    scene = Scene()
    stranger = Bystander(scene.hub)
    prologue = packets.HEADER.pack(1, packets.HELLO, 7, 0) + KEY.id
    hello = packets.encode_hello(packets.Hello(bytes(8), 0, 1, 0, False, subscribe=0))
    stranger.seem_to_send(prologue + noise.Initiator(prologue, OTHER, hello, OTHER).message)
    assert not stranger.received
    assert scene.receiver.dropped == {Reason.UNAUTHENTIC: 1}


def test_the_least_hello_is_no_smaller_than_any_welcome():
    least = {"sender": bytes(8), "uptime": 0, "heartbeat": 0, "format": 2, "subscribe": 0}
    for refusal in (None, Reason.NOT_SHARED, Reason.FORBIDDEN, Reason.SUBSCRIBER_LIMIT):
        welcome = subscriptions.encode_grant(subscriptions.Grant(bytes(8), True, refusal))
        assert len(welcome) <= packets.KEY_ID_SIZE + len(msgpack.packb(least))


@pytest.mark.parametrize("restarted", [False, True])
def test_a_replay_of_all_that_a_subscriber_sent_yields_no_data_and_displaces_nobody(restarted):
    scene = Scene()
    scene.every(0.1, lambda: scene.publish("s", scene.time))
    reader, victim = Reader(scene), Bystander(scene.hub)
    scene.run(1)
    if restarted:
        scene.restart()
        scene.run(3)
    feeds = dict(scene.fanout.feeds)
    for packet in reader.there.packets * 2:
        victim.seem_to_send(packet)
    scene.run(3)
    assert not any(map(packets.is_data, victim.received))
    assert scene.fanout.feeds == feeds
    assert reader.age("s") < 0.2


def forged_source(reader, victim, kinds):
    """The reader holds the key, and gives `victim` as the source of these kinds of packet."""
    wire = reader.there

    def carry(time, packet):
        if packet[1] not in kinds:
            return wire(time, packet)
        victim.seem_to_send(packet)
        return []

    reader.ways[0] = carry, reader.back


@pytest.mark.parametrize("subscribed", [False, True])
def test_a_holder_of_the_key_cannot_aim_a_subscription_at_another_address(subscribed):
    scene = Scene()
    scene.every(0.1, lambda: scene.publish("s", scene.rng.randbytes(900)))
    reader, victim = Reader(scene), Bystander(scene.hub)
    scene.run(2 * subscribed)
    forged_source(reader, victim, (packets.REQUEST, packets.ACK))
    reader.rebind()
    scene.run(5)
    assert {packet[1] for packet in victim.received} == {packets.CHALLENGE}


def test_a_welcome_that_went_to_two_addresses_proves_neither():
    scene = Scene()
    scene.publish("s", bytes(900))
    reader, victim = Reader(scene), Bystander(scene.hub)
    scene.run(0.001)
    victim.seem_to_send(reader.there.packets[0])
    forged_source(reader, victim, (packets.REQUEST,))
    scene.run(3)
    assert {packet[1] for packet in victim.received} == {packets.WELCOME, packets.CHALLENGE}


def test_a_subscriber_that_falls_silent_or_only_asks_is_dropped():
    scene = Scene()
    scene.every(0.05, lambda: scene.publish("s", scene.time))
    gone, deaf, polite = Reader(scene), Reader(scene), Reader(scene)
    scene.run(1)
    polite.stop()
    scene.run(0.1)
    assert scene.fanout.subscribers == 2
    gone.alive = deaf.back.up = False
    assert 10 < scene.wait(lambda: not scene.fanout.subscribers) < 14
    before = len(gone.data + deaf.data)
    scene.run(10)
    assert len(gone.data + deaf.data) == before


def test_past_the_limit_a_subscriber_is_refused_and_one_that_returns_is_not(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SUBSCRIBERS", 2)
    scene = Scene()
    scene.publish("s", 1)
    readers = [Reader(scene) for _ in range(3)]
    scene.run(3)
    assert [reader.latest("s") for reader in readers] == [1, 1, None]
    assert readers[2].news[-1] == Rejected(Reason.SUBSCRIBER_LIMIT)
    before = set(scene.fanout.feeds)
    readers[0].core.links[0].close()  # The goodbye is lost.
    scene.run(2)
    assert len(before & set(scene.fanout.feeds)) == 1 < scene.fanout.subscribers
    readers[1].stop()
    scene.wait(lambda: readers[2].latest("s") == 1, most=6)


def test_the_streams_of_all_subscriptions_are_limited_and_given_back(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SUBSCRIBED", 15)
    scene = Scene()
    for number in range(10):
        scene.publish(f"s{number}", 1)
    first, second = Reader(scene), Reader(scene)
    scene.run(1)
    assert (len(first.core.streams), len(second.core.streams)) == (10, 5)
    assert [each.reason for each in scene.receiver.take_evictions()] == [Reason.STREAM_LIMIT]
    second.stop()
    for number in range(10):
        scene.publish(f"s{number}", REMOVED)
    scene.run(2)
    assert scene.fanout._subscribed == 0


def test_a_subscriber_that_cannot_keep_up_with_removals_is_ended(monkeypatch):
    monkeypatch.setattr("aoi_service.protocol.streams.latest.outbox.MAX_STREAMS_PER_SENDER", 20)
    scene = Scene()
    reader = Reader(scene)
    scene.run(1)
    reader.cut()
    for number in range(30):
        scene.publish(f"s{number}", REMOVED)
    scene.run(0.1)
    assert not scene.fanout.subscribers
    assert scene.receiver.dropped[Reason.MEMORY_LIMIT] == 1


def test_as_many_patterns_as_allowed_cross_a_link_of_small_packets():
    scene = Scene()
    names = [f"{number:03}".ljust(40, "x") for number in range(limits.MAX_PATTERNS)]
    for name in [*names, "other"]:
        scene.publish(name, 1)
    reader = Reader(scene, *names)
    scene.run(2)
    assert sorted(reader.core.streams) == names
    assert max(map(len, reader.there.packets)) <= 200


@pytest.mark.parametrize(
    "patterns",
    [
        [],
        [""],
        [7],
        ["x" * 256],
        ["\ud800"],
        [f"{n}" for n in range(101)],
        [f"{n:200}" for n in range(21)],
    ],
)
@pytest.mark.interpreted
def test_unusable_patterns_are_refused_at_both_ends(patterns):
    with pytest.raises(InputError, match="pattern"):
        check_subscription(patterns)
    if patterns == ["\ud800"]:
        return
    scene = Scene()
    scene.publish("s", 1)
    reader = Reader(scene)
    link = reader.core.links[0]
    link._request = lambda now, intake: (
        link._disconnect()
        or link._seal(intake, subscriptions.Request(bytes(8), 0.0, max(len(patterns), 1), patterns))
    )
    scene.run(0.1)
    assert reader.there.of_kind(packets.REQUEST)
    assert not reader.data


@pytest.mark.parametrize(
    ("sets", "name", "matches"),
    [
        ([("a/*", "b"), ("*/c",)], "a/b/c", True),
        ([("a/*", "b"), ("*/c",)], "b", False),
        ([("b", "a")], "ab", False),
        ([("a",)], "a\n", False),
        ([("*",), ()], "a", False),
        ([("a.c", "(", "[z-a]")], "abc", False),
        ([("*a" * 100 + "b",)], "a" * 255, False),
    ],
)
def test_a_name_must_match_in_each_set(sets, name, matches):
    assert bool(matcher(*sets)(name)) == matches


def test_patterns_find_their_streams_whatever_their_first_part():
    scene = Scene()
    names = ["a", "ab", "a/b", "a/b/c", "ab/c", "/a", "b/a", "a[/]b"]
    patterns = ["a", "a*", "a/*", "?/b", "/*", "a[/]b", "[ab]/a", "*/c", "a/b"]
    early = [Reader(scene, pattern) for pattern in patterns]
    scene.run(1)
    for name in names:
        scene.publish(name, 1)
    late = [Reader(scene, pattern) for pattern in patterns]
    scene.run(1)
    for reader in early + late:
        assert set(reader.core.streams) == set(fnmatch.filter(names, reader.core.patterns[0]))


def test_a_sender_that_jumps_its_seq_uses_up_no_other_streams():
    scene = Scene()
    host, reader = Host(scene, Clock(5.0)), Reader(scene)
    for seq in (1, 2**62, 2**63 - 2):
        host.publish("s", seq)
        host.core.slots["s"].seq = seq
        scene.run(1)
        assert (reader.latest("s"), reader.core.streams["s"].seq) == (seq, seq + 1)
    assert scene.fanout._catalog.streams["s"].seq == 3
