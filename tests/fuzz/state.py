"""Fuzzes the state file: its records, and the bytes of the database around them.

pip install atheris
python -m tests.fuzz.state -max_total_time=600 -timeout=5
"""

import contextlib
import json
import logging
import sys
import tempfile
from pathlib import Path

from aoi_service.errors import InputError
from aoi_service.net.address import parse_url
from aoi_service.net.link_url import parse_links
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.state import records
from aoi_service.net.state.budgets import Budgets
from aoi_service.net.state.downtime import Downtime
from aoi_service.net.state.file import DamagedError, StateFile
from aoi_service.net.state.keeping import Keeper
from aoi_service.net.state.values import LastValues
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.values import decode_value

_VALUES = [(name, 3, 5.0, 0.01, 1.0, 1.0, b"\x92\x01\xa1x", b"\x80") for name in ("a", "b/c")]
_RUNS = records.encode([(key, bytes(8), 0.0, 6.0, 1.1, _VALUES) for key in (OPEN_KEY.id, bytes(8))])
_BALANCES = records.encode([(name, 10.0, True, 20.0, [(9.0, 300.0)]) for name in ("", "lte")])
_HEAD = records.encode([("receiver", 1, ("boot", 7.0, 1.7e9, 0.1))])
SEEDS = b"\0" + _RUNS, b"\1" + _BALANCES, b"\2" + _HEAD, b"\3\0\x20\xff\x1f\xf0\x01"
_LINKS, _PACING = (
    parse_links(["udp://127.0.0.1:9?name=lte&budget=1MB/day"]),
    Pacing.of(budget="1MB/h"),
)


def _receiver():
    """It is never entered, so it opens no socket."""
    return ReceiverDriver([parse_url("udp://127.0.0.1:0", listen=True)], share=["*"])


def _database():
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.closing(StateFile(path := Path(folder, "state"))) as file:
            file.read()
            file.write([], [(records.HEAD, _HEAD), (1, _RUNS)])
        return path.read_bytes()


_DATABASE = _database()


def _load(edits):
    """Each three bytes of `edits` say where in a sound file to put which byte."""
    damaged = bytearray(_DATABASE)
    for at in range(0, len(edits) - 2, 3):
        damaged[int.from_bytes(edits[at : at + 2]) % (3 * 4096)] = edits[at + 2]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "state")).write_bytes(damaged)
        receiver = _receiver()
        with contextlib.closing(Keeper(path, LastValues(receiver))) as keeper:
            try:
                keeper.load()
            except InputError:
                assert path.read_bytes() == damaged
                return
        if receiver.streams:
            assert receiver.streams.keys() == {"a", "b/c"}
        elif (aside := Path(folder, "state.damaged-1")).exists():
            assert aside.read_bytes() == damaged
        else:
            raise AssertionError("its values were lost in silence")


def one_input(data):
    kind, body = (data or b"\0")[0] % 4, data[1:]
    down = Downtime(2.0, None if len(data) % 2 else 0.0)
    with contextlib.suppress(DamagedError):
        if kind == 0:
            LastValues(receiver := _receiver()).restore([body], 7.0, 100.0, down)
            for stream in receiver.streams.values():
                decode_value(stream.packed)
                json.dumps(stream.meter.read(100.0), allow_nan=False)
        elif kind == 1:
            Budgets(sender := SenderDriver(_LINKS, _PACING)).restore([body], 7.0, 100.0, down)
            json.dumps([sender.ledger.left(100.0), sender.core.deadline() > 0], allow_nan=False)
        elif kind == 2:
            records.decode_head({records.HEAD: body, 1: b""})
    if kind == 3:
        _load(body)


if __name__ == "__main__":
    import atheris

    logging.disable()
    for name, module in list(sys.modules.items()):
        if name.startswith("aoi_service.net.state."):
            for owner in (module, *(each for each in vars(module).values() if type(each) is type)):
                for member in list(vars(owner).values()):
                    if type(member) is type(one_input) and member.__module__ == name:
                        atheris.instrument_func(member)
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], one_input)
        atheris.Fuzz()
