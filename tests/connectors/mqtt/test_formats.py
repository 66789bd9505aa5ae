import mqtt5
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.connectors.mqtt import codec
from aoi_service.connectors.mqtt.meta import Inventory, Meta, digest_of, inventory_name, read_meta
from aoi_service.connectors.mqtt.route import format_via, via_among
from aoi_service.connectors.mqtt.topics import matches, topic_problem, under_prefix


@pytest.mark.parametrize(
    ("topics", "covered", "not_covered"),
    [
        ("#", ["a", "/", "a/$b"], ["$SYS/a"]),
        ("a/#", ["a", "a/", "a/b/c"], ["ab", "b/a"]),
        ("+/+", ["/", "a/b"], ["a", "a/b/c", "$SYS/a"]),
        ("$SYS/+", ["$SYS/a"], ["$SYS"]),
        ("/#", ["/", "/a"], ["a"]),
        ("a.*", ["a.*"], ["ab"]),
    ],
)
def test_filters_match_as_the_specification_says(topics, covered, not_covered):
    assert [name for name in covered + not_covered if matches(topics, name)] == covered


@pytest.mark.parametrize("prefix", ["", "boat/", "boat-", "a/boat-"])
@pytest.mark.parametrize("topics", ["#", "+/t", "x/+", "x/t"])
def test_a_filter_under_a_prefix_covers_the_prefixed_topics(prefix, topics):
    assert matches(under_prefix(prefix, topics), prefix + "x/t")
    assert topic_problem(inventory_name((topics,), 7))


def test_the_meta_format_is_pinned():
    properties = {"content_type": "t", "user_properties": [("k", "v")]}
    meta = Meta(0x01020304, 3, False, 60, None, properties)
    packed = bytes.fromhex("86 00ce01020304 0103 02c3 033c 06a174 099192a16ba176")
    assert (meta.pack(), read_meta(packed)) == (packed, meta)
    assert meta.origin("p/a/b") == "01020304" + "c5375650"
    inventory = Meta(1, 9, inventory=Inventory(("#",), digest_of(["a"])))
    assert inventory.pack() == bytes.fromhex("83 0001 0109 049291a123cee8b7be43")
    assert Meta().pack() == b""
    assert read_meta(b"\x81\x63\x01") == Meta()


@given(st.binary(max_size=12))
def test_any_meta_is_read_or_refused(packed):
    meta = read_meta(packed)
    assert meta is None or read_meta(meta.pack()) is not None


@given(st.integers(0, 255), st.binary(max_size=12), st.booleans())
def test_any_packet_is_read_or_refused(first, body, v5):
    try:
        packet = codec.decode(bytearray([first, len(body), *body]), 2, v5=v5)
    except ValueError:
        return
    assert isinstance(packet, mqtt5.Packet)


def test_a_login_under_mqtt_3_has_the_bytes_of_the_specification():
    connect = mqtt5.ConnectPacket(
        "id", username="u", password=b"p", clean_start=True, keep_alive=10
    )
    expected = b"\x10\x14\x00\x04MQTT\x04\xc2\x00\x0a\x00\x02id\x00\x01u\x00\x01p"
    assert codec.encode(connect, v5=False) == expected


def test_the_route_formats_are_pinned():
    meta = Meta(route=(1, 0xFFFFFFFF), overwrote=True)
    packed = bytes.fromhex("82 0a9201ceffffffff 0bc3")
    assert (meta.pack(), read_meta(packed)) == (packed, meta)
    for route in ([-1], [1 << 32], ["a"], 17 * [1]):
        assert read_meta(Meta(route=route).pack()) is None
    assert format_via(10, meta.route) == "0000000a 00000001 ffffffff"
    assert via_among([("aoi-via", "0000000a 00000001 ffffffff")]) == (10, meta.route)
    assert via_among([("aoi-via", "0000000a 1")]) == via_among([]) == (None, ())
