"""A receiver's last values across a restart."""

import asyncio
import contextlib
import random
import sqlite3
import time

import msgpack
import pytest

from aoi_service import InputError, Subscriber
from aoi_service.errors import AoiError
from aoi_service.net import clock
from aoi_service.net.address import parse_url
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.state import keeping as module
from aoi_service.net.state.downtime import Moment, downtime
from aoi_service.net.state.file import StateFile
from aoi_service.net.state.keeping import Keeper, keeping
from aoi_service.net.state.records import Run
from aoi_service.net.state.values import UNKNOWN, LastValues
from aoi_service.net.worker import Worker
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire.packets import Hello
from aoi_service.values import decode_value
from bench.restart import read, saved
from tests.ends import both_ends, deliver, eventually, new_receiver, new_sender
from tests.fuzz import state as fuzz


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


@contextlib.asynccontextmanager
async def running(path, *keys, url=None):
    url = url or parse_url("udp://127.0.0.1:0", listen=True)
    receiver = ReceiverDriver([url], keys, share=["*"])
    async with keeping(path, LastValues(receiver)), receiver:
        yield receiver


async def fill(path, values):
    async with running(path) as receiver, new_sender(receiver) as sender:
        await deliver(sender, values)


def held(receiver):
    return {name: decode_value(stream.packed) for name, stream in receiver.streams.items()}


def clocks_read(monkeypatch, boot, wall_ahead, error):
    def moment():
        return Moment(boot, clock.now(), time.time() + wall_ahead, error)

    monkeypatch.setattr(module, "this_moment", moment)


async def test_a_silent_senders_value_comes_back_with_its_birth_time(path):
    async with running(path) as receiver, new_sender(receiver) as sender:
        sender.publish("fix", [52.1, 4.3], clock.now() - 30, meta=b"\x81\x01\x07")
        sender.publish("command", "go", meta=msgpack.packb({2: True}), once=True)
        receiver.publisher.publish("own", 1)
        await sender.flush()
        before = receiver.held["fix"]
    async with running(path) as receiver, Subscriber(str(receiver.urls[0]), "*") as subscriber:
        after = receiver.held["fix"]
        assert list(receiver.streams) == ["fix"]
        assert after.born == pytest.approx(before.born, abs=1e-6)
        assert (after.seq, after.uncertainty, after.meta) == (1, before.uncertainty, before.meta)
        assert after.peer.id == before.peer.id
        assert not after.peer.is_live()
        assert (await eventually(lambda: subscriber.latest("fix"))).age > 29


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (("a", 10, 1000, None), ("a", 70, -5000, None), (60, 0)),  # The wall clock stepped.
        (("a", 10, 1000, 0.25), ("b", 70, 4600, 0.5), (3600, 0.75)),
        (("a", 10, 1000, 0.25), ("b", 15, 1005, None), (5, None)),  # It has no battery.
        (("a", 10, 1000, None), ("b", 5, 4600, 0.5), (3600, None)),
        (("a", 10, 1000, 0.25), ("b", 5, 900, 0.5), (0, None)),
        (("", 10, 1000, None), ("", 70, 1060.5, None), (60, 0.5)),
        (("", 10, 1000, None), ("", 70, 4600, None), (3600, None)),
    ],
)
def test_downtime(before, after, expected):
    assert downtime(Moment(*before), Moment(*after)) == expected


async def test_a_reboot_between_sound_clocks_adds_the_time_down(path, monkeypatch):
    clocks_read(monkeypatch, "first", -3600, 0.1)
    await fill(path, {"fix": 1})
    clocks_read(monkeypatch, "second", 0, 0.1)
    for _ in range(2):
        async with running(path) as receiver:
            assert 3600 < receiver.held["fix"].age < 3700
            assert 0.2 <= receiver.held["fix"].uncertainty < 10


async def test_an_unknown_age_is_said_to_be_until_the_sender_repeats_it(path, monkeypatch, caplog):
    async with contextlib.AsyncExitStack() as stack:
        async with running(path) as receiver:
            sender = await stack.enter_async_context(new_sender(receiver))
            await deliver(sender, {"live": 1})
            async with new_sender(receiver) as lost:
                await deliver(lost, {"lost": 2})
        clocks_read(monkeypatch, "another", 0, None)
        async with running(path, url=(url := receiver.urls[0])) as receiver:
            assert "cannot know their ages" in caplog.text
            assert receiver.held["live"].uncertainty == UNKNOWN
            await eventually(lambda: receiver.held["live"].uncertainty < 10)
            subscriber = await stack.enter_async_context(Subscriber(str(url), "*"))
            await eventually(lambda: subscriber.latest("lost"))
            assert subscriber.latest("lost", max_age="1000h") is None


async def test_a_value_keeps_its_key_even_while_that_is_revoked(path):
    kept, revoked = Key(b"k" * 32), Key(b"r" * 32)
    async with running(path, kept, revoked) as receiver:
        for name, key in ("kept", kept), ("revoked", revoked):
            async with SenderDriver(receiver.urls[0], Pacing.of(), key) as sender:
                await deliver(sender, {name: 1})
    assert b"k" * 32 not in path.read_bytes()
    async with running(path, kept) as receiver:
        assert receiver.streams["kept"].owner.key == kept
        assert not receiver.held["revoked"].peer.may_write("kept")
    async with running(path, kept, revoked) as receiver:
        assert receiver.streams["revoked"].owner.key == revoked


async def test_the_file_follows_every_change_through_failed_saves(path, monkeypatch, caplog):
    rng, write = random.Random(1), StateFile.write

    def fail(*_):
        raise AoiError("the disk is full")

    async with both_ends() as (sender, receiver):
        with contextlib.closing(Keeper(path, LastValues(receiver))) as keeper:
            keeper.load()
            await deliver(sender, {f"s{number}": 0 for number in range(600)})
            for step in range(30):
                names = rng.sample(sorted(receiver.streams), 3)
                sender.remove(names[0])
                await deliver(sender, {names[1]: step, f"new{rng.randrange(9)}": step})
                receiver.core.store.discard(names[2])  # As when it is forgotten, nobody is told.
                fails = step > 0 and rng.random() < 0.4
                monkeypatch.setattr(StateFile, "write", fail if fails else write)
                expected = saved(path) if fails else held(receiver)
                await keeper.save()
                assert saved(path) == expected
    assert "the disk is full" in caplog.text


async def test_streams_may_change_in_the_middle_of_a_save(path, monkeypatch):
    for name, value in ("_SLICE", -1.0), ("_SORTED", 7), ("_PAGE_STREAMS", 3):
        monkeypatch.setattr(f"aoi_service.net.state.values.{name}", value)
    rng, receiver = random.Random(2), new_receiver()
    store, peer = receiver.core.store, Peer(0.0, Hello(bytes(8), 0.0, 1.0, 0.0, False), OPEN_KEY)

    async def churn():
        for seq in range(1, 600):
            name, now = f"s{rng.randrange(60)}", clock.now()
            if rng.random() < 0.7:
                receiver.tell(store.put(now, peer, name, seq, now, 0.0, msgpack.packb(seq), b""))
            else:
                rng.choice([receiver.discard, store.discard])(name)
            await asyncio.sleep(0)

    monkeypatch.setattr(Worker, "call", lambda _, write: asyncio.sleep(0, write()))  # Seeded turns.
    with contextlib.closing(Keeper(path, LastValues(receiver))) as keeper:
        keeper.load()
        churning = asyncio.create_task(churn())
        while not churning.done():
            await keeper.save()
            await asyncio.sleep(0)
        await keeper.save()
    assert saved(path) == held(receiver)
    assert sum(len(run.values) for run in read(path, Run)) == len(receiver.streams)


def _flip_a_value(data):
    return data.replace(b"position", b"positioN")


@pytest.mark.parametrize(
    "damage",
    [_flip_a_value, lambda data: data[:50], lambda data: data[:5000], lambda data: b"junk" * 999],
)
async def test_a_damaged_file_is_set_aside_unchanged(path, caplog, damage):
    for number in (1, 2):
        await fill(path, {"fix": "position"})
        path.write_bytes(damaged := damage(path.read_bytes()))
        async with running(path) as receiver:
            assert not receiver.streams
        assert path.with_name(f"state.damaged-{number}").read_bytes() == damaged
        assert f"it is kept as {path}.damaged-{number}" in caplog.text


@pytest.mark.parametrize(
    ("pragma", "message"),
    [("user_version = 2", "version 2, not 1"), ("application_id = 7", "another program's")],
)
async def test_a_file_that_is_not_ours_to_read_is_left_alone(path, pragma, message):
    await fill(path, {"fix": 1})
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA {pragma}")
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        await fill(path, {})
    assert path.read_bytes() == before


@pytest.mark.parametrize(("name", "message"), [(".", "regular file"), ("no/state", "No such file")])
async def test_an_unusable_path(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        await fill(tmp_path / name, {})


def test_mutated_files_are_read_or_refused():
    rng = random.Random(0)
    for seed in fuzz.SEEDS * 40:
        data = bytearray(seed)
        data[rng.randrange(1, len(data))] = rng.randrange(256)
        fuzz.one_input(bytes(data))
