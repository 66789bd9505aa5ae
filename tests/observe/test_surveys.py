from collections import Counter
from types import SimpleNamespace

import pytest

from aoi_service.observe import surveys
from aoi_service.observe.views import ReceiverView, SenderView
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.latest.outbox import Outbox
from aoi_service.protocol.streams.latest.store import Stream


def result(survey):
    try:
        while True:
            assert next(survey) == ""
    except StopIteration as stop:
        return stop.value


@pytest.fixture(params=["sender", "receiver"])
def mean_age(request):
    """Of streams given as (weight, times of delivery), with the other end heard until `heard`."""

    def survey(given, now, heard):
        streams, outbox = {}, Outbox(Pacing.of(), Counter())
        for name, (weight, times) in enumerate(given):
            stream = outbox.slot(0, str(name))
            if request.param == "receiver":
                stream = Stream(0, str(name), SimpleNamespace(heard=heard))
            stream.weight, stream.packed, streams[name] = weight, b"1", stream
            for time in times:
                stream.meter.deliver(time, time)
        core = SimpleNamespace(dropped=None, streams=streams, slots=streams)
        core.is_live = lambda now: now == heard
        view = SenderView if request.param == "sender" else ReceiverView
        found = surveys.mean_age(view(SimpleNamespace(core=core)), [*streams.values()], lambda: now)
        return tuple(result(found).values())

    return survey


def test_the_mean_is_weighted_and_leaves_out_what_does_not_move(mean_age):
    settings, stopped, new = [(1, [0])] * 500, (1, [0, 900]), (1, [990])
    streams = [*settings, stopped, new, (3, [0, 999]), (1, [0, 995])]
    assert mean_age(streams, now=1000, heard=1000) == (2.0, 2)
    assert mean_age(settings, now=1000, heard=1000) == (None, 0)


def test_an_outage_raises_the_mean_for_as_long_as_it_lasts(mean_age):
    streams = [(1, [0]), (1, [0, 900]), (1, [0, 1000]), (1, [0, 998])]
    assert mean_age(streams, now=5000, heard=1000) == (4001.0, 2)


def test_the_busiest_are_those_of_the_last_seconds():
    was, now_busy = streams = [Stream(0, name, None) for name in ("was", "is")]
    traffic = surveys.Traffic()

    def busiest(now):
        return [stream.name for stream in result(traffic.busiest(now, streams, 1))]

    was.meter.bytes = 10**6
    assert busiest(0) == ["was"]
    for second in range(1, 30):
        now_busy.meter.bytes += 10
        assert busiest(second) == ["is"]
    was.meter.bytes = 500  # removed, and published again
    assert busiest(30) == ["was"]


def test_a_large_value_every_30_s_is_the_busiest_between_its_arrivals_until_it_stops():
    large, small = streams = [Stream(0, name, None) for name in ("large", "small")]
    traffic, firsts = surveys.Traffic(), []
    for second in range(200):
        for stream, size, is_due in (small, 5000, True), (large, 600_000, second in (0, 30, 60)):
            if is_due:
                stream.meter.deliver(second, second)
                stream.meter.bytes += size
        firsts += result(traffic.busiest(second, streams, 1))
    assert firsts == [large] * 120 + [small] * 80


def test_streams_that_should_move_are_overdue_before_settings_and_events():
    times = {"setting": [0], "event": [0, 1], "quick": [0, 99], "stopped": [0, 50], "unsent": []}
    streams = {name: Stream(70, name, None) for name in times}
    streams["event"].queued = True
    for name, stream in streams.items():
        for time in times[name]:
            stream.meter.deliver(time, time)
    ranked = [stream.name for stream in result(surveys.overdue([*streams.values()], 4))]
    assert ranked == ["stopped", "unsent", "quick", "setting"]
