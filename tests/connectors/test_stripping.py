from aoi_service.connectors import Node, Updated
from aoi_service.connectors.mqtt.bridge import drain
from aoi_service.connectors.running import streams_of
from bench.harness.brokers import Mosquitto
from tests.connectors.mqtt.rig import holds, running, sending
from tests.ends import both_ends, deliver


async def test_the_prefix_comes_off_and_its_stream_hides_another_of_that_name():
    async with both_ends() as (sender, receiver):
        node, told = Node(reading=receiver, strip="b/"), []
        with node.watch(lambda c: told.append((c.name, None if c.removed else c.value))):
            for values in ({"b/x": 1}, {"x": 2}, {"b/b/y": 3}, {"b/": 4}, {"z": 5}):
                await deliver(sender, values)
            assert {n: s.value for n, s in node.held.items()} == dict(told)
            assert "y" not in node.held
            node.discard("x")
            node.discard("x")
        assert told == [("x", 1), ("b/y", 3), ("b/", 4), ("z", 5), ("x", 2), ("x", None)]


async def test_a_bridge_gets_its_streams_from_under_the_prefix():
    class Bridge:
        streams, prefix, strip_prefix = ("mav/*",), "own/", "b[1]/"

    assert streams_of([Bridge]) == ["mav/*", "own/mav/*", "b[[]1]/mav/*"]
    async with both_ends() as (sender, receiver):
        await deliver(sender, {"b/other": 1, "b/mav/x": 2})
        events = Node(sender, receiver, Bridge.streams, "b/").events()
        while not isinstance(event := await anext(events), Updated):
            pass
        await events.aclose()
        assert (event.name, event.value) == ("mav/x", 2)


async def test_left_over_topics_are_deleted_under_their_short_names(program, tmp_path):
    with Mosquitto(program, tmp_path) as near, Mosquitto(program, tmp_path) as far:
        near.publish_all([("b/kept", b"1"), ("b/gone", b"2")])
        for expected in ({"kept": b"1", "gone": b"2"}, {"kept": b"1"}):
            async with (
                both_ends() as (_, receiver),
                running(drain(far.url, Node(reading=receiver, strip="b/"))),
                sending(f"{near.url}/b/#?retain=as-published", receiver.urls[0]),
            ):
                await holds(far, expected)
            near.publish_all([("b/gone", b"")])
