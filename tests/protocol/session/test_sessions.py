import os

from aoi_service import limits
from aoi_service.protocol.handshake.dialing import Dialing
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.wire import format1, packets
from aoi_service.reasons import Reason

OTHER = Key(bytes(range(32)))


def connect(receiver, now, sender=b"a" * 8, key=OPEN_KEY):
    """Returns a function that sends an update on a new connection, or with no name a goodbye."""
    hello = packets.Hello(sender, 0.0, 1.1, 0.0, False, 1)
    dialing = Dialing(0.0, key, hello, 1.0, float, os.urandom)
    welcome = receiver.receive(now, dialing.hello(now))[0]
    sealer, _ = dialing.welcome(now, *dialing.pending, welcome)

    def send(name="", seq=1, value=b"\1"):
        update = format1.encode_update(name, seq, 0.0, 0.0, value)
        receiver.receive(
            now, sealer.seal(update if name else format1.encode_signal(format1.GOODBYE))
        )

    return send


def test_a_sender_that_comes_back_still_owns_the_streams_that_it_has_not_sent_again():
    receiver = ReceiverCore()
    connect(receiver, 0.0)("quiet", 1)
    receiver.expire(100.0)
    owner = receiver.streams["quiet"].owner
    assert not owner.is_live(100.0)
    connect(receiver, 100.0)("busy", 1)
    assert receiver.streams["busy"].owner is owner
    assert owner.is_live(100.0)


def test_the_end_of_an_old_connection_does_not_end_the_session():
    receiver = ReceiverCore()
    connect(receiver, 0.0)("quiet", 1)
    connect(receiver, 99.0)("busy", 1)
    receiver.expire(100.0)
    assert receiver.connections == 1
    assert receiver.streams["quiet"].owner.is_live(100.0)


def test_connecting_again_does_not_renew_a_senders_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STREAMS_PER_SENDER", 1)
    receiver = ReceiverCore()
    connect(receiver, 0.0)("a", 1)
    connect(receiver, 1.0)("b", 1)
    assert list(receiver.streams) == ["a"]
    assert receiver.dropped[Reason.STREAM_LIMIT] == 1


def test_another_key_cannot_join_a_session_by_its_id():
    receiver = ReceiverCore([OPEN_KEY, OTHER])
    connect(receiver, 0.0)("a", 1)
    connect(receiver, 1.0, key=OTHER)("b", 1)
    assert receiver.streams["b"].owner.key.secret == OTHER.secret
    assert receiver.streams["a"].owner is not receiver.streams["b"].owner


def test_a_session_with_no_connection_and_no_stream_is_forgotten():
    receiver = ReceiverCore()
    connect(receiver, 0.0)("a", 1)
    receiver.expire(100.0)
    receiver.discard(100.0, "a")
    assert not receiver.sessions._peers
    assert not receiver.sessions._connections


def test_a_stream_does_not_make_way_for_its_own_update_after_a_goodbye(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STORED", 2)
    receiver = ReceiverCore()
    old, new = connect(receiver, 0.0), connect(receiver, 1.0)
    old("a")
    new()
    assert not receiver.streams["a"].owner.is_live(1.0)
    old("a", 2, b"\xa2ab")
    assert receiver.streams["a"].packed == b"\1"
    assert receiver.dropped[Reason.STREAM_LIMIT] == 1
