"""A bucket that 0.2.0 wrote is carried on by this tree, and the other way round."""

import subprocess

import pytest

from bench.harness.nats import Nats
from tests.compat.versions import only
from tests.connectors.nats.rig import holds, reading

STREAM, KEY = "robot 7/größe", "robot=207.gr=C3=B6=C3=9Fe"


@only("0.2.0")
@pytest.mark.parametrize("first", ["released", "current"])
async def test_each_takes_over_the_others_bucket(first, released, current, daemons, program):
    versions = (released, current) if first == "released" else (current, released)
    entries = []
    with Nats(program, daemons.folder) as node:
        for number, version in enumerate(versions):
            receiver = daemons.receive("--sink", f"{node.url}/b", **version.options())
            flags = ("--stream", STREAM, "--source", "stdin")
            sender = daemons.send(receiver.url, *flags, stdin=subprocess.PIPE, **version.options())
            sender.write(f'{{"run": {number}}}\n')
            await holds(node, {KEY: b'{"run": %d}' % number})
            async with reading(node) as jetstream:
                entries.append(await jetstream.get_last_msg("KV_b", f"$KV.b.{KEY}"))
            receiver.kill()
    old, new = (entry.headers for entry in entries)
    assert old.keys() == new.keys()
    (_, old_seq, old_time), (_, new_seq, new_time) = old["aoi"].split(), new["aoi"].split()
    assert old_seq == new_seq == "1"
    assert float(old_time) < float(new_time)
