"""What a receiver tells its user about senders."""

import logging

import pytest

from aoi_service.net import receiver as receiver_module
from aoi_service.net.receiver_log import ReceiverLog
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire.packets import Hello
from tests.ends import both_ends, deliver, eventually


@pytest.fixture(autouse=True)
def every_line(caplog):
    caplog.set_level(logging.INFO)


def join(log, name, now=0.0):
    peer = Peer(now, Hello(name.encode(), 0.0, 1.0, 0.0, False), OPEN_KEY)
    peer.streams = {each: Stream(now, each, peer) for each in (f"{name}/pose", f"{name}/power")}
    log.joining.append(peer)
    log.came_from(("192.0.2.7", 4000))
    return peer


def told(caplog, log, now, heard=()):
    for peer in heard:
        peer.heard = now
    caplog.clear()
    log.look(now)
    return [f"{record.levelname} {record.message}" for record in caplog.records]


def test_each_of_twenty_senders_is_logged_and_so_is_the_one_that_dies(caplog):
    log = ReceiverLog(0.0)
    dead, *others = [join(log, f"robot-{number}") for number in range(20)]
    assert told(caplog, log, 2) == [
        f"INFO sender 'robot-{number}' at 192.0.2.7:4000 connected" for number in range(20)
    ]
    assert told(caplog, log, 6, others) == [
        "WARNING sender 'robot-0' at 192.0.2.7:4000 fell silent 6s ago"
    ]
    assert told(caplog, log, 8, others) == []
    assert told(caplog, log, 10, [dead, *others]) == [
        "INFO sender 'robot-0' at 192.0.2.7:4000 came back"
    ]


def test_a_crowd_shares_lines_and_hides_no_death(caplog):
    log = ReceiverLog(0.0)
    last, *crowd = [join(log, f"robot-{number}") for number in range(5000)]
    for now, count in (2, "connected, 4950 in all"), (6, "fell silent, 4949 in all"):
        lines = told(caplog, log, now, [last])
        assert (len(lines), count in lines[-1]) == (51, True)
        assert len(lines[-1]) < 1000
    (line,) = told(caplog, log, 12)
    assert line.startswith("WARNING")
    assert "'robot-0'" in line
    for peer in last, *crowd:
        peer.stop()
    assert told(caplog, log, 100) == []


def test_a_run_that_the_next_has_replaced_keeps_its_name_which_stays_text(caplog):
    log = ReceiverLog(0.0)
    peer = join(log, "a\n\x1b[2J")
    told(caplog, log, 2)
    peer.streams.clear()
    assert told(caplog, log, 6) == [
        r"WARNING sender 'a\n\x1b[2J' at 192.0.2.7:4000 fell silent 6s ago"
    ]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
async def test_a_sender_that_says_goodbye_is_no_warning(caplog, monkeypatch, scheme):
    monkeypatch.setattr(receiver_module, "_SWEEP", 0.05)
    async with both_ends(scheme) as (sender, _):
        await deliver(sender, {"boat/pose": 1, "boat/power": 2})
        await eventually(lambda: "' at 127.0.0.1:" in caplog.text or "sender at" in caplog.text)
        await sender.__aexit__(None, None, None)
        await eventually(lambda: "disconnected" in caplog.text)
    assert caplog.messages[-1].startswith("sender 'boat' at 127.0.0.1:")
    assert "fell silent" not in caplog.text
