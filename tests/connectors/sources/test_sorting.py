"""Which stream a line goes to, for devices whose lines are not tidy."""

import random

import pytest

from aoi_service.connectors.sources.attach import attach_sources
from aoi_service.connectors.sources.lines import Format, Lines, LineWriter
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from tests.connectors.pair import pair, running, until

RMC = b"$GNRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W*74"
METER = r"^([\d:.-]+)\(.*"


class Values(dict):
    dropped = 0

    def publish(self, stream, value, born):
        self[stream] = value

    def is_queued(self, stream):
        return False

    def check(self, stream, size):
        pass

    def skip(self, stream, count):
        pass

    def count(self, reason):
        self.dropped += 1


def read(*reads, match=None, **form):
    if match:
        from aoi_service.connectors.sources.matching import Matcher

        form["match"] = Matcher(match)
    values, cutter = Values(), Lines(marked=False)
    writer = LineWriter("s", values, Format(**form), "it")
    for data in reads:
        writer.publish(cutter.feed(data), 0.0)
    return values


def test_a_sentence_is_found_after_any_binary_message():
    chance = random.Random(1)
    for _ in range(500):
        frame = b"\xb5b\x01\x20" + bytes(chance.choices(b'\0\xff\r\n ,;"{$!*Ab', k=20))
        assert read(frame + RMC + b"\r\n", split_by=("1",)) == {"s/$GNRMC": RMC.decode()}


@pytest.mark.parametrize("scrap", [b"x7", b"$GPGSV,3,1,", b"\xd3\x00\x13\nab,", b"\x8f\xdb:"])
def test_a_sentence_is_found_after_a_scrap(scrap):
    assert read(scrap + RMC + b"\n", split_by=("1",)) == {"s/$GNRMC": RMC.decode()}


def test_a_label_before_a_sentence_and_other_lines_stay():
    found = read(b"bow," + RMC + b"\nfan,on\n", split_by=("1",), raw=True)
    assert found == {"s/bow": b"bow," + RMC, "s/fan": b"fan,on"}


def test_a_reading_in_the_name_is_warned_of_early(caplog):
    read(*(b"1-0:1.7.0(00.%03d*kW)\r\n" % n for n in range(12)), split_by=("1",))
    assert ["--match" in message for message in caplog.messages] == [True]


def test_so_is_a_time_but_not_a_long_table(caplog):
    table = b"".join(b"row%d,1\n" % n for n in range(600))
    read(table, table, table, split_by=("1",))
    assert not caplog.messages
    read(*table.splitlines(keepends=True), split_by=("1",))
    assert ["--match" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("match", "data", "values"),
    [
        (
            METER,
            b"/ISK5\r\n1-0:1.7.0(1*kW)\r\n1-0:1.7.0(2*kW)\r\n!",
            {"s/1-0:1.7.0": "1-0:1.7.0(2*kW)"},
        ),
        (r"\{.*\}", b'boot\nI (31) {"a":1} ok\nbye', {"s": {"a": 1}}),
        (r"(?<=T=)[\d.]+", b"\xff T=21.5 C", {"s": 21.5}),
        (r"(\w+)?=\d", "é=1\n=2".encode(), {"s/é": "é=1", "s": "=2"}),
        (r"(.+)=\d", b"K\xfc=1\na\x1b=2", {"s/K\\xfc": "K\ufffd=1"}),
        (r"\d*", b"none", {}),
    ],
)
def test_what_matches_is_sent(match, data, values):
    assert read(data + b"\n", match=match) == values


def test_the_fields_are_those_of_the_part_that_matches():
    found = read(b"12:00 bow,fan,on\n", match=r"([a-z]+),.*", split_by=("2",))
    assert found == {"s/bow/fan": "bow,fan,on"}


def test_lines_that_would_take_years_are_given_up(caplog):
    endless = b"a" * 200 + b"!\n"
    values = read(endless * 1000 + b"a" * (1 << 20) + b"\naa\n", match=r"^(?:a|aa)+$")
    assert (values, values.dropped) == ({"s": "aa"}, 1001)
    assert len(caplog.messages) == 2
    assert "takes too long" in caplog.text


async def test_a_sampled_table_waits_for_its_own_streams_only():
    async with pair() as ends:
        sender = SenderDriver(ends.receiver.urls[0], Pacing.of(limit={"slow": "1/h"}))
        feed = attach_sources(["exec:echo pid $$"], "s", sender, Format(split_by=("1",)))
        async with sender:
            sender.publish("slow", 1)
            await sender.flush()
            sender.publish("slow", 2)
            async with running(feed()):
                seen = set()
                await until(lambda: seen.add(ends.values.get("s/pid")) or len(seen) > 4)
            assert ends.values["slow"] == 1


async def test_a_stream_with_a_limit_does_not_hold_back_one_that_starts_later():
    async with pair() as ends:
        sender = SenderDriver(ends.receiver.urls[0], Pacing.of(limit={"slow": "1/h"}))
        async with sender:
            sender.publish("slow", 1)
            await sender.flush()
            sender.publish("s", 2)
            await until(lambda: ends.value == 2)
