"""Fuzzes both state machines and the key file reader, outside and inside the encryption.

pip install atheris
python -m tests.fuzz.wire -max_total_time=600
"""

import contextlib
import random
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

import msgpack

from aoi_service.errors import InputError
from aoi_service.net.keyfile import parse_key
from aoi_service.observe.jsonform import record_json
from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.session.subscriber import SubscriberCore
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.queue import Ticket
from aoi_service.protocol.wire import deltas, format1, frames, packets, segments, subscriptions
from aoi_service.protocol.wire.frames import Part, QueueFrame
from aoi_service.protocol.wire.framing import Deframer
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import Dropped, PacketError, Reason

_PACING = Pacing()
_PREFACE = subscriptions.encode_preface(subscriptions.Preface(b"\7" * 8, 0, 5))
GAP = b"\xc1\xc1"


def _sender(agreed: int) -> SenderCore:
    options = {"guarantees": Guarantees(("q",)), "newest_format": agreed}
    return SenderCore(
        0.0, _PACING, make_pacer(_PACING), random=random.Random(0).randbytes, **options
    )


def _connected(agreed: int) -> tuple[SenderCore, ReceiverCore]:
    sender, receiver = _sender(agreed), ReceiverCore(random=random.Random(1).randbytes)
    sender.receive(0.02, receiver.receive(0.01, sender.poll(0.0))[0])
    return sender, receiver


def as_stranger(datagrams: list[bytes]) -> None:
    """Gives each end the bytes as they are, and behind each header that it would accept."""
    sender, receiver = _connected(packets.FORMAT)
    for packet in datagrams:
        kind = packet[0] % 6 if packet else 0
        for each in (packet, packets.HEADER.pack(1, kind, sender.sealer.id, 0) + packet):
            reply, _, _ = receiver.receive(1.0, each)
            assert len(reply or b"") <= len(each)
            sender.receive(1.0, each)
    assert not receiver.streams


def as_sender(bodies: list[bytes], agreed: int = 1) -> ReceiverCore:
    """Seals each body as a hello and as a message, and renders whatever the receiver keeps."""
    sender, receiver = _connected(agreed)
    for number, body in enumerate(bodies):
        prologue = packets.HEADER.pack(1, packets.HELLO, number, 0) + OPEN_KEY.id
        hello = noise.Initiator(prologue, OPEN_KEY.secret, body, b"e" * 32)
        receiver.receive(1.0 + number, prologue + hello.message)
        reply, _, _ = receiver.receive(1.0 + number, sender.sealer.seal(body))
        assert reply is None or reply[1] == packets.ACK or not receiver.connections
    for stream in receiver.streams.values():
        record_json(stream.name, stream.seq, 100.0 - stream.meter.born, stream.packed)
    return receiver


def as_frames(steps: list[bytes]) -> None:
    """Packets in format 2 on one connection. Each step's first byte moves the packet's number,
    which makes gaps and late packets. Afterwards the connection must still take a good value."""
    sender, receiver = _connected(2)
    connection, newest, seqs = sender.sealer, 0, {}
    reader = receiver.readers.open(lambda name, peer: True, lambda: None)
    for step in filter(None, steps):
        connection.next_number = number = max(newest + int.from_bytes(step[:1], signed=True), 0)
        newest = max(newest, number)
        reply, _, events = receiver.receive(1.0, connection.seal(step[1:]))
        if reply and reply[1] == packets.ACK:
            ack = connection.open(number, reply)
            assert len(ack.reports) <= len(step)
            segments.decode_reports(ack.reports)
            refused = any(ack.refusals)
            assert refused == any(isinstance(event, Dropped) for event in events)
        if found := reader.pop(1.0):
            reader.done(found[0])
        for name in [name for name in seqs if name not in receiver.streams]:
            assert receiver.connections == 0 or any(_ends(event, name) for event in events)
            del seqs[name]
        for name, stream in receiver.streams.items():
            assert stream.seq >= seqs.get(name, 1)
            seqs[name] = stream.seq
    for stream in receiver.streams.values():
        record_json(stream.name, stream.seq, 100.0 - stream.meter.born, stream.packed)
    if receiver.connections:
        connection.next_number = newest + 1
        good = _update(frames.WHOLE, 1 << 50, "a good one", 0, 1, b"\7")
        receiver.receive(2.0, connection.seal(frames.encode_stamp(1.0, 0.0) + good))
        assert receiver.streams["a good one"].packed == b"\7"


def _ends(event: Stream | Dropped, name: str) -> bool:
    return isinstance(event, Stream) and event.name == name and event.removed


def as_delta(parts: list[bytes]) -> None:
    """What is coded comes back as it was, against any base."""
    for base, value in pairwise(filter(None, parts)):
        resized, deflated = frames.encode_resized(value, base), deltas.deflate(value, base)
        assert frames.decode_value(frames.RESIZED, resized, base, len(value)) == value
        assert frames.decode_value(frames.DEFLATED, deflated, base, len(value)) == value


def as_receiver(bodies: list[bytes], agreed: int = packets.FORMAT) -> SenderCore:
    """Seals each body as the ACK of a new update."""
    sender = _sender(agreed)
    hello = sender.poll(0.0)
    responder = noise.Responder(hello[:22], OPEN_KEY.secret, hello[22:])
    message, _, reverse = responder.answer(
        packets.encode_welcome(None, agreed, (), b"token"), b"e" * 32
    )
    sender.receive(0.02, bytes([1, packets.WELCOME]) + hello[2:14] + message)
    now = 0.02
    for body in bodies:
        sender.publish(now, "s", b"\0", now)
        sender.enqueue(now, "q", Record("q", 0, now, b"\0"), Ticket())
        while not isinstance(packet := sender.poll(now := max(now, sender.deadline())), bytes):
            pass
        header = bytes([1, packets.ACK]) + packet[2:14]
        nonce = noise.nonce(int.from_bytes(packet[10:14]))
        sender.receive(now := now + 0.02, header + reverse.encrypt(nonce, body, header))
    return sender


class _Route(list[bytes]):
    tcp = False
    __hash__, __eq__ = object.__hash__, object.__eq__

    def send(self, packet: bytes) -> bool:
        self.append(packet)
        return True

    def repaired(self, packet: bytes) -> bool:
        return False


def _subscribed(hello: packets.Hello | None) -> tuple[ReceiverCore, SubscriberCore]:
    """The subscriber holds the stream `held` from before, and awaits the end of the list."""
    hub, route = ReceiverCore(share=["*"], random=random.Random(1).randbytes), _Route()
    subscriber = SubscriberCore(0.0, ["*"], random=random.Random(2).randbytes)
    link, mirror = subscriber.links[0], subscriber.intake.store
    mirror.put(
        0.0, Peer(0.0, link.dialing.greeting, OPEN_KEY), "held", 1, 0.0, 0.0, b"\1", _PREFACE
    )
    if hello is not None:
        link.dialing.greeting = hello._replace(subscribe=0, format=2)
    link.receive(0.02, hub.receive(0.01, link.poll(0.0), route)[0] or b"")
    if isinstance(request := link.poll(0.02), bytes):
        hub.receive(0.03, request, route)
    return hub, subscriber


def as_subscriber(hellos: list[bytes]) -> None:
    """Subscribes with whatever hello decodes, such as any budget. The hub must never spin."""
    with contextlib.suppress(PacketError):
        hub, _ = _subscribed(packets.decode_hello(hellos[0]))
        now = 0.03
        for _ in range(20):
            if (due := hub.fanout.deadline()) > 100:
                return
            hub.fanout.poll(now := max(now, due))
        assert now > 0.03


def as_hub(bodies: list[bytes]) -> SubscriberCore:
    """Seals each body as a subscription's data."""
    hub, subscriber = _subscribed(None)
    (feed,) = hub.fanout.feeds.values()
    for body in bodies:
        subscriber.links[0].receive(1.0, feed.sending.connection.seal(body))
    for stream in subscriber.streams.values():
        record_json(stream.name, stream.seq, 100.0 - stream.meter.born, stream.packed)
    return subscriber


def end_of_list() -> bytes:
    """The message for `as_hub` that ends the list."""
    name = subscriptions.end_of_list(next(iter(_subscribed(None)[0].fanout.feeds)))
    return frames.encode_stamp(0.5, 0.001) + _update(frames.REMOVAL, 9, name, 0, 1, b"")


def as_file(parts: list[bytes]) -> None:
    for part in parts:
        with contextlib.suppress(InputError):
            parse_key(part)
    deframer = Deframer(100)
    with contextlib.suppress(PacketError):
        for part in parts:
            deframer.feed(part)


_TARGETS = (
    as_stranger,
    as_sender,
    as_receiver,
    as_file,
    as_frames,
    as_delta,
    partial(as_sender, agreed=2),
    partial(as_receiver, agreed=1),
    as_subscriber,
    as_hub,
)


def fuzz(data: bytes) -> None:
    if data:
        _TARGETS[data[0] % len(_TARGETS)](data[1:].split(GAP)[:12])


def _update(
    kind: int,
    stream_id: int,
    name: str,
    back: int,
    seq: int,
    coded: bytes,
    meta: bytes | None = None,
) -> bytes:
    named = frames.encode_name(name, 2.0) if name else b""
    return frames.encode_update(kind, stream_id, named, back, seq, 0.01, meta, coded)


def queue_frames(value: bytes) -> list[bytes]:
    """A segment, one in two pieces, a deflated one, an ask that skips, and an expiry."""
    records = [
        Record("q", 1, 0.0, value, b"m", Expiry(5.0), bytes(8), 0.01),
        Record("r", 1, 0.1, b""),
    ]
    body = segments.encode_records(records)
    later = segments.encode_records([each._replace(seq=3) for each in records])
    coded, size = deltas.deflate(later), len(body)
    parts = [
        Part(0, 2, 0.01, 0, size, 0, body),
        Part(2, 2, 0.01, 0, size, 0, body[: frames.UNIT]),
        Part(2, 2, 0.01, 0, size, 1, body[frames.UNIT :]),
        Part(5, 2, 0.01, len(later), len(coded), 0, coded),
    ]
    queued = [*(QueueFrame(9, 0, 0, 0, part) for part in parts), QueueFrame(9, 1, 5, 2, None)]
    named = frames.encode_name("e", 1.0, Expiry(5.0, True))
    expiring = frames.encode_update(frames.WHOLE, 0, named, 0, 1, 0.01, None, value)
    return [*map(frames.encode_queue, queued), expiring]


def _conversations(old: bytes) -> list[list[bytes]]:
    """Steps for `as_frames` with every kind of frame, in order and out of it."""
    stamp, new = frames.encode_stamp(0.5, 0.001), old.replace(b"\xc0", b"\xc3")
    first = _update(frames.WHOLE, 0, "s", 0, 1, old, b"meta")
    coded = [
        _update(frames.SPARSE, 0, "", 1, 1, deltas.encode_sparse(new, old)),
        _update(frames.SAME, 0, "", 1, 9, b""),
        _update(frames.RESIZED, 0, "", 1, 1, frames.encode_resized(b"\x91" + new, old)),
        _update(frames.DEFLATED, 0, "", 1, 1, deltas.deflate(new, old)),
        _update(frames.REMOVAL, 0, "s", 0, 50, b""),
    ]
    large = stamp + _update(frames.WHOLE, 0, "s", 0, 2, old)
    head = frames.encode_fragment(0, 0, len(large), 0, large[: frames.UNIT])
    tail = frames.encode_fragment(0, 1, len(large), 1, large[frames.UNIT :])
    block = frames.encode_block(first + _update(frames.WHOLE, 1, "t", 0, 1, new))
    conversations = [[(1, first), (1, frame)] for frame in coded] + [
        [(1, first), *((1, frame) for frame in coded), (100, first)],
        [(1, first), (1, head), (1, tail), (1, coded[1])],
        [(2, tail), (255, head), (1, bytes([frames.GOODBYE]))],
        [(1, block), (1, coded[0])],
        [(1, frame) for frame in queue_frames(old)],
        [(1, frame) for frame in reversed(queue_frames(old))],
    ]
    return [[bytes([step]) + stamp + body for step, body in each] for each in conversations]


def seeds() -> list[bytes]:
    """Well-formed inputs to mutate: the fuzzer cannot see into msgpack's compiled decoder."""
    value = {"a": [1.5, None, b"b", {2: msgpack.Timestamp(1)}, msgpack.ExtType(1, b"x"), "é"]}
    hello = packets.encode_hello(packets.Hello(bytes(8), 1.0, 1.1, 0.5, True))
    update = format1.encode_update("s", 1, -0.5, 0.01, msgpack.packb(value))
    acks = [msgpack.packb(ack) for ack in ([2**40, 5, None, 2**50], [1000, 0, "conflict", None])]
    key = b'version = 1\nkey = "' + b"B" * 43 + b'="\nstreams = ["a*"]'
    acks += [msgpack.packb(ack) for ack in ([1000, 1], [1000, 0, b"\0\x08", None])]
    queue = _sender(2).queues.queue("q").id
    report = segments.encode_report(queue, 0, [(1, None), (2, Reason.EXPIRED)], 100)
    acks += [msgpack.packb([1000, 0, b"", None, report])]
    conversations = _conversations(msgpack.packb(value))
    inputs = [(1, [hello, update, update]), (2, acks * 2), (3, [key]), (5, [hello, update])]
    inputs += [(6, [step[1:] for step in conversations[5]]), (7, acks * 2)]
    inputs += [(4, steps) for steps in conversations]
    asking = packets.Hello(bytes(8), 1.0, 1.1, 0.0, False, 2, 1, 0, 50_000, True, True)
    inputs += [(8, [packets.encode_hello(asking._replace(budget=n))]) for n in (1, 50_000, 2**63)]
    stamp, packed = frames.encode_stamp(0.5, 0.001), msgpack.packb(value)
    passed_on = [
        _update(kind, 0, "s", 0, kind + 1, packed[: 99 * (not kind)], _PREFACE) for kind in (0, 5)
    ]
    inputs += [(9, [*(stamp + each for each in passed_on), end_of_list()])]
    inputs += [(9, [*(stamp + each for each in queue_frames(packed)), end_of_list()])]
    return [bytes([target]) + GAP.join(parts) for target, parts in inputs]


if __name__ == "__main__":
    import atheris

    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(seeds()):
            Path(corpus, str(index)).write_bytes(seed)
        atheris.instrument_all()
        atheris.Setup([*sys.argv, corpus], fuzz)
        atheris.Fuzz()
