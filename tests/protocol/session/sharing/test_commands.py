"""A value that must come at most once, such as an unretained MQTT message, across an outage."""

import msgpack
import pytest

from tests.protocol.session.sharing.scene import Reader, Scene

ONCE = msgpack.packb({2: True})


@pytest.mark.parametrize("outage", [3, 6, 60])
def test_a_command_waits_for_a_subscriber_that_is_cut_off(outage):
    scene = Scene()
    scene.publish("early", 0, meta=ONCE)
    scene.run(1)
    reader = Reader(scene)
    scene.run(1)
    scene.publish("before", 1, meta=ONCE)
    scene.run(1)
    reader.there.up = False
    scene.publish("unacknowledged", 2, meta=ONCE)
    scene.run(0.1)
    reader.cut()
    scene.run(2)
    scene.publish("during", 3, meta=ONCE)
    scene.run(outage - 2)
    reader.cut(up=True)
    scene.run(10)
    assert reader.seen == [("before", 1), ("unacknowledged", 2), ("during", 3)]
    restarted = Reader(scene)
    scene.run(2)
    assert not restarted.seen
