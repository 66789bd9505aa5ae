"""Nothing that one sender says makes the broker hang up on all of them."""

import msgpack
import pytest

from aoi_service.connectors.mqtt.meta import Inventory, Meta
from aoi_service.reasons import Reason
from tests.connectors.mqtt.rig import holds, receiving
from tests.ends import deliver, eventually, new_sender

GOOD = ["unit", "°C"]
UNFIT = [
    *({9: [GOOD, ["k", f"a{each}b"]]} for each in "\n\0\x7f\x85\ufdd0\uffff\U0001fffe"),
    {9: [["\t", "v"], GOOD]},
    {9: [GOOD, ["aoi", "00 9 9e9"]]},
    *({9: [GOOD], 6: each} for each in ("text/plain\r\n", "\0")),
    *({9: [GOOD], 7: each} for each in ("", "a/#", "+", "a\nb", "/" * 300)),
    *({9: [GOOD], 5: each} for each in (1, 2)),
]


def connections(broker):
    return broker.log.read_text().count("Sending CONNACK to aoi")


async def test_a_property_that_mqtt_does_not_allow_is_left_out(far, caplog):
    async with receiving(far.url) as receiver, new_sender(receiver) as sender:
        for number, fields in enumerate(UNFIT):
            sender.publish(f"t/{number}", b"\xff", meta=msgpack.packb(fields))
        await holds(far, {f"t/{number}": b"\xff" for number in range(len(UNFIT))})
        assert receiver.core.dropped[Reason.SINK_ERROR] == len(UNFIT)
        assert far.read("t/0", "%P").startswith("unit:°C aoi:")
    assert connections(far) == 1
    assert "goes without 1 of its properties" in caplog.text


@pytest.mark.parametrize(("prefix", "topics"), [("", "$share/g/#"), ("$share/", "g/#")])
async def test_an_inventory_cannot_ask_for_a_shared_subscription(far, prefix, topics):
    async with receiving(far.url) as receiver, new_sender(receiver) as sender:
        for name, filters in [(prefix + "#1", (topics,)), ("#2", ("last/#",))]:
            sender.publish(name, 0, meta=Meta(1, 2, inventory=Inventory(filters, 0)).pack())
            await sender.flush()
        await eventually(lambda: "last/#" in far.log.read_text())
        await deliver(sender, {"a": b"1"})
        await holds(far, {"a": b"1"})
    assert "$share" not in far.log.read_text()
    assert connections(far) == 1
