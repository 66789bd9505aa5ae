"""`--sink record:FILE`, and what reads the file."""

import asyncio
import contextlib
import errno
import gzip
import json
import math
import os

import msgpack
import pytest

from aoi_service.cli.main import run
from aoi_service.cli.settings import ReceiveSettings
from aoi_service.connectors import Node, kinds
from aoi_service.connectors.sinks import record
from aoi_service.connectors.sinks.record_file import RecordFile
from aoi_service.connectors.sources import workload
from aoi_service.connectors.sources.workload import Workload, load_workload
from aoi_service.errors import InputError
from aoi_service.net.clock import now
from aoi_service.reasons import Reason
from bench.harness import data
from bench.harness.daemons import Daemons
from tests.connectors.pair import pair, running, until

VALUES = [
    *(
        None,
        True,
        1,
        1.0,
        -0.0,
        2**64 - 1,
        math.inf,
        math.nan,
        "1",
        "é\n\u2028",
        b"1",
        b"",
        b"\xff",
    ),
    *({"a": [1, {"b": None}]}, {1: 2}, {"base64": "AA=="}, [b"x"]),
    *(msgpack.Timestamp(5, 6), msgpack.ExtType(7, b"x")),
]
BEGAN = '{"workload": 2, "t": 0, "began": "2027-01-01T00:00:00Z"}\n'


def line(time, text):
    return json.dumps({"t": time, "stream": "s", "text": text}) + "\n"


def load(path):
    warnings = []
    return load_workload(path, warnings.append), warnings


@contextlib.asynccontextmanager
async def recording(path):
    """A sender whose receiver records."""
    sink = kinds.find(f"record:{path}", "sink")
    async with pair() as ends, running(sink.sink(Node(None, ends.receiver))), ends.sender:
        yield ends


class Unhurried(Node):
    """A replay that falls behind would replace a value that has yet to leave."""

    async def room(self, stream, size=0):
        await self.flush()


@pytest.mark.parametrize("name", ["session.jsonl", "session.jsonl.gz"])
async def test_a_replay_is_recorded_as_the_session_was(tmp_path, name):
    async with recording(first := tmp_path / name) as ends:
        sender = ends.sender
        sender.suggest("event", queue="events")
        sender.suggest("command", queue="events", expire=1000)
        for number, value in enumerate(VALUES):
            sender.publish(f"state/{number}", value)
            sender.publish("event", value, meta=b"%d" % number)
        await sender.flush()
        await asyncio.sleep(0.3)
        sender.remove("state/0", meta=b"why")
        sender.remove("event")
        await sender.flush()
        sender.suggest("event", queue="events")
        sender.publish("event", "again")
        await sender.deliver("command", "go")
    assert first.read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    async with recording(second := tmp_path / "again") as ends:
        await kinds.find(f"replay:{first}", "source").source(Unhurried(ends.sender))

    def by_stream(path):
        messages, warnings = load(path)
        assert not warnings
        return [
            (name, msgpack.packb(it.value), it.removed, it.meta, it.queue, it.expire)
            for _, name, it in sorted(messages, key=lambda message: message.stream)
        ]

    rows, packed = by_stream(first), list(map(msgpack.packb, VALUES))
    assert by_stream(second) == rows
    assert rows[0] == ("command", b"\xa2go", False, b"", "event", 1000)
    assert [row[1:4] for row in rows[1:]][: len(VALUES)] == [
        (each, False, b"%d" % number) for number, each in enumerate(packed)
    ]
    assert [row[3] for row in rows if row[2]] == [b"", b"why"]
    assert run(["simulate", "--workload", str(first), "--runs", "1"]) == 0


async def test_values_with_wild_birth_times_leave_the_recording_readable(tmp_path):
    async with recording(path := tmp_path / "file") as ends:
        ends.sender.publish("unset clock", 1, now() - 1.8e9)
        ends.sender.publish("nonsense", 2, -1e300)
        await ends.sender.flush()
    assert [each.payload.age > 1e9 for each in load(path)[0]] == [True, True]
    async with pair() as ends, ends.sender:
        await kinds.find(f"replay:{path}", "source").source(Node(ends.sender))
        assert set(ends.receiver.streams) == {"unset clock", "nonsense"}


async def test_a_replay_keeps_each_values_time_and_age(tmp_path):
    rows = [{"t": 0.1 * n, "stream": f"s{n}", "value": n, "age": 10 * n} for n in range(3)]
    (path := tmp_path / "file").write_text(BEGAN + "\n".join(map(json.dumps, rows)))
    async with pair() as ends, ends.sender:
        await kinds.find(f"replay:{path}", "source").source(Node(ends.sender))
        births = [ends.sender.core.slots[f"s{n}"].born for n in range(3)]
    assert [born - births[0] for born in births] == pytest.approx([0, -9.9, -19.8])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_crash_at_any_byte_is_named_even_after_another_run(tmp_path, pack):
    path, ended = tmp_path / "file", '{"workload": 2, "t": 9, "ended": ""}\n'
    parts = BEGAN + line(1, "a"), line(2, "b") + line(3, "c")
    whole = b"".join(pack(part.encode()) for part in parts)
    for size in range(2, len(whole) + 1):
        path.write_bytes(whole[:size])
        before = []
        with contextlib.suppress(InputError):
            before, warnings = load(path)
            assert ["cut short" in each for each in warnings] == [True]
        file = RecordFile(str(path))
        file.add((BEGAN + line(0.5, "next") + ended).encode())
        file.write()
        file.close()
        (*kept, last), warnings = load(path)
        assert kept[: len(before)] == before
        assert last == ((kept[-1].time if kept else 0) + 0.5, "s", b"next")
        if kept:
            assert len(warnings) == 1
            assert f"at {kept[-1].time:.3f} s: the recording was cut short" in warnings[0]
    assert [each.payload for each in kept] == [b"a", b"b", b"c"]


def test_the_keys_of_version_2_mean_nothing_in_a_file_of_version_1(tmp_path):
    row = {
        "t": 1,
        "stream": "s",
        "text": "x",
        "value": 5,
        "removed": True,
        "workload": 9,
        "age": "",
    }
    (path := tmp_path / "file").write_text(json.dumps(row))
    RecordFile(str(path)).close()
    (message,), warnings = load(path)
    assert (message, type(message.payload), warnings) == ((1, "s", b"x"), bytes, [])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"t": 1, "str\n' + line(2, "b"), "not a JSON object"),
        ('{"workload": 3, "began": ""}', "version 3: upgrade"),
        ('{"t": 1, "stream": "s", "value": 1, "text": ""}', "give one of"),
        ('{"t": 1, "stream": "s", "value": 1, "age": -1}', '"age" is -1'),
        ('{"t": 1, "stream": "s", "value": 1, "meta": 1}', '"meta" is 1'),
        ('{"t": 1, "stream": "s", "value": 1, "queue": 1}', '"queue" is 1'),
        ('{"t": 1, "stream": "s", "msgpack": "wQ=="}', "not valid msgpack"),
    ],
)
def test_a_bad_line_in_a_recording_is_refused_by_number(tmp_path, text, cause):
    (path := tmp_path / "file").write_text(BEGAN + text)
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        load(path)


def test_a_recording_past_the_limits_is_still_replayed_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(workload, "MOST_LINES", 10)
    (path := tmp_path / "file").write_text(BEGAN + "".join(line(n, "x") for n in range(30)))
    reader = Workload(path)
    assert (len(reader.head()), len(list(reader.rest))) == (10, 20)
    assert "only its first 9 s" in load(path)[1][0]


@pytest.mark.parametrize(
    "content",
    [
        b"my notes\n",
        b'{"stream": "a", "seq": 1, "age": 0.1, "value": 1}\n',
        line(1, "a").encode("utf-16"),
        gzip.compress(b"my notes\n", mtime=0)[:-3],
        gzip.compress(line(1, "a").encode(), mtime=0) + b"damage",
    ],
)
def test_a_file_that_cannot_take_a_recording_is_left_alone(tmp_path, content):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match="cannot record to"):
        RecordFile(str(path))
    assert path.read_bytes() == content


def test_a_file_has_one_recorder_and_its_path_starts_from_the_configs_folder(tmp_path):
    (config := tmp_path / "aoi.toml").write_text('url = "udp://127.0.0.1:0"\nsink = "record:a"')
    (sink,) = ReceiveSettings.load({"config": str(config)}, {}).sink
    with (
        contextlib.closing(RecordFile(str(tmp_path / "a"))),
        pytest.raises(InputError, match="another recorder"),
    ):
        kinds.find(sink, "sink")


async def test_a_full_disk_holds_queues_back_and_what_is_skipped_is_counted(tmp_path, monkeypatch):
    def write(self):
        if is_full:
            del self._unwritten[: self._file.write(self._unwritten[:3])]
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        really(self)

    is_full, really = True, RecordFile.write
    monkeypatch.setattr(RecordFile, "write", write)
    monkeypatch.setattr(record, "BACKLOG", 2000)
    async with recording(path := tmp_path / "file") as ends:
        ends.sender.suggest("event", queue="events")
        for number in range(10):
            await ends.sender.deliver("s", number)
        delivering = asyncio.create_task(ends.sender.deliver("event", "kept"))
        await until(lambda: "event" in ends.values)
        failures = ends.receiver.core.dropped[Reason.SINK_ERROR]
        await until(lambda: ends.receiver.core.dropped[Reason.SINK_ERROR] > failures)
        assert not delivering.done()
        is_full = False
        await delivering
    messages, (warning,) = load(path)
    assert [each.payload.value for each in messages] == [0, 1, 2, 3, "kept", 9]
    assert "skipped 5 values" in warning


def test_the_vehicle_is_recorded_at_a_subscriber_replayed_and_simulated(tmp_path):
    if (folder := data.holder(name := "ardusub-rov.jsonl.gz", data.folders())) is None:
        pytest.skip(f"needs {name} in AOI_DATA")
    with gzip.open(folder / name, "rt") as file:
        rows = [json.loads(each) for each in file]
    opening = [row for row in rows if row["t"] < rows[0]["t"] + 1.5]
    (source := tmp_path / "vehicle").write_text("\n".join(map(json.dumps, opening)))
    sent = load_workload(source)
    last = {each.stream: each.payload for each in sent}

    def held(path):
        with contextlib.suppress(InputError):
            return {each.stream: each.payload for each in load(path)[0]}

    with Daemons(tmp_path) as daemons:
        for path in (tmp_path / "session.jsonl.gz", tmp_path / "replayed.jsonl"):
            hub = daemons.receive("--share", "*", "--sink", "none")
            recorder = daemons.start("subscribe", hub.url, "*", "--sink", f"record:{path}")
            recorder.wait_for_log("subscribed to")
            assert daemons.send(hub.url, "--source", f"replay:{source}").wait() == 0
            recorder.wait_for(lambda path=path: held(path) == last)
            assert recorder.stop() == 0
            assert {each[1:] for each in load(path)[0]} <= {each[1:] for each in sent}
            source = path
        simulation = daemons.run("simulate", "--workload", source, "--json", "--runs", "1")
        figures = json.loads(simulation.output)
    assert (figures["streams"].keys(), figures["wrong_last_values"]) == (last.keys(), 0)
