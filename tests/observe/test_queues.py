"""What the metrics, the API and `aoi top` say of queues, skipping and expiry."""

import contextlib
import json

import pytest

from aoi_service.cli.top_board import Board
from aoi_service.connectors import Node, now
from aoi_service.observe import documents
from aoi_service.observe.views import view_of
from tests.cli.test_top import lines
from tests.ends import both_ends, deliver, eventually
from tests.observe.test_metrics import samples, scrape

ODD = 'e"\x1b/*'


def listing(driver):
    return json.loads("".join(documents.listing(view_of(driver), values=True, choose=None)))


async def test_waiting_and_skipped_values_are_counted():
    stalled = []
    async with both_ends(queue=[ODD]) as (sender, receiver), contextlib.AsyncExitStack() as stack:
        stack.enter_context(Node(reading=receiver).queued(stalled.append))
        for number in range(3):
            sender.publish(ODD[:-1], b"x" * 100, now() - 100)
            sender.publish("pose", number)
        await eventually(lambda: stalled)
        await sender.flush(["pose"])
        seen = samples(scrape(sender))
        assert seen["aoi_queue_values", ODD] == 3
        assert 300 <= seen["aoi_queue_bytes", ODD] < 1000
        assert seen["aoi_queue_oldest_seconds", ODD] == pytest.approx(115, abs=15)
        assert seen["aoi_skipped_total",] == seen["aoi_stream_skipped_total", "pose"] > 0
        assert [key[1] for key in seen if key[0] == "aoi_stream_queued"] == [ODD[:-1]]
        assert samples(scrape(receiver))["aoi_queue_values", "readers"] > 0

        (board := Board("http://daemon")).add(0, listing(sender))
        shown = lines(board, 120)
        (at,) = [at for at, line in enumerate(shown) if line.startswith("queue ")]
        assert "3 waiting" in shown[at]
        assert "\x1b" not in shown[at]
        assert shown[at + 1].startswith("values so far:")
        assert shown[at + 2].startswith("STREAM")


async def test_the_api_serves_no_expired_value_and_replays_no_event():
    async with both_ends(queue=["event"], expire={"set": "1s"}) as (sender, receiver):
        await deliver(sender, {"set": 1, "event": 2, "pose": 3})
        await eventually(lambda: receiver.held["set"].expired)
        streams = {each["stream"]: each for each in listing(receiver)["streams"]}
        assert (streams["set"]["expired"], "value" in streams["set"]) == (True, False)
        assert streams["event"]["queued"]
        async with contextlib.aclosing(documents.events(view_of(receiver), ())) as feed:
            first = "".join(await anext(feed))
        assert (first.count("data:"), '"pose"' in first) == (1, True)
        sender.publish("set", 1, now() - 100)
        await eventually(lambda: listing(sender)["expired"] == 1)
