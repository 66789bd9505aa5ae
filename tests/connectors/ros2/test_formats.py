"""What peers and users write: CDR, records, names and targets."""

import json
import math
import struct

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_service.connectors.kinds import fields_of
from aoi_service.connectors.ros2 import cdr, names, parts
from aoi_service.connectors.ros2.agent import interfaces
from aoi_service.connectors.ros2.agent.echoes import Echoes
from aoi_service.connectors.ros2.asking import asked
from aoi_service.connectors.ros2.definitions import PACKAGES
from aoi_service.connectors.ros2.records import Offer, Tag
from aoi_service.connectors.ros2.sides import Value
from aoi_service.connectors.ros2.target import parse_target
from aoi_service.connectors.running import find_bridges, streams_of
from aoi_service.errors import InputError
from aoi_service.observe.jsonform import to_json
from aoi_service.values import encode_value
from tests.connectors.ros2.world import HEADER, TEXT, TF, End, World, children, text, transforms

KINDS = [f"{package}/msg/{name}" for package, each in PACKAGES.items() for name in each]
DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"


def shown(kind, data):
    return fields_of("r/ros2/x", encode_value(data), Tag(run="1", offer=Offer(kind)).pack())


def test_a_part_is_aligned_anew():
    pieces = parts.split(TF, transforms("a", "long_name", "a"))
    assert pieces == {"a": transforms("a", "a"), "long_name": transforms("long_name")}


def test_big_endian_messages_are_read():
    one = struct.pack(">iII4sI2s6x7d", 1, 2, 4, b"map", 2, b"a", 1.5, 0, 0, 0, 0, 0, 1)
    data = bytes(4) + struct.pack(">I", 1) + one
    assert parts.join(TF, [data, transforms("b")]) == [transforms("a", "b")]


def test_statuses_keep_their_own_headers_unless_latched():
    def array(stamp, *devices):
        status = {"level": 0, "name": b"motor", "message": b"", "values": []}
        statuses = [status | {"hardware_id": each} for each in devices]
        header = HEADER | {"stamp": {"sec": stamp, "nanosec": 0}}
        return cdr.encode(DIAGNOSTICS, {"header": header, "status": statuses})

    pieces = parts.split(DIAGNOSTICS, array(1, b"left", b"right"))
    assert list(pieces) == ["motor/left", "motor/right"]
    arrived = [*pieces.values(), array(2, b"arm")]
    assert parts.join(DIAGNOSTICS, arrived) == [array(1, b"left", b"right"), array(2, b"arm")]
    assert parts.union(DIAGNOSTICS, arrived) == [array(2, b"left", b"right", b"arm")]


@pytest.mark.parametrize("data", [transforms(), transforms("a")[:-9], transforms("a") + bytes(8)])
def test_what_cannot_be_split_crosses_whole(data):
    assert parts.split(TF, data) == {parts.WHOLE: data}


def test_the_page_is_given_fields_and_pictures():
    assert shown(TEXT, text("héllo")) == {"data": "héllo"}
    picture = cdr.Numbers("<", "B", 1, b"\xff\xd8\xff" * 99)
    kind = "sensor_msgs/msg/CompressedImage"
    message = {"header": HEADER, "format": b"jpeg", "data": picture}
    assert shown(kind, cdr.encode(kind, message)) == picture.data
    kind, layout = "std_msgs/msg/UInt8MultiArray", {"dim": [], "data_offset": 0}
    numbers = shown(kind, cdr.encode(kind, {"layout": layout, "data": picture}))["data"]
    assert (len(numbers), numbers[-1]) == (37, "and 261 more")
    assert shown("own_msgs/msg/Thing", text("x")) is None
    assert shown(TF, transforms(*map(str, range(200)))) is None  # It would take too long.


@settings(max_examples=300)
@given(
    st.sampled_from(KINDS),
    st.integers(0, 400),
    st.dictionaries(st.integers(4, 400), st.integers(0, 255)),
)
def test_any_bytes_are_read_or_refused(kind, size, changes):
    for start in (b"\0\1" + bytes(400), bytes(402), transforms("a", "b") + bytes(400)):
        data = bytearray(start)
        for at, byte in changes.items():
            data[at] = byte
        for each in (bytes(data[:size]), bytes(data[: len(transforms("a", "b"))])):
            if isinstance(fields := shown(kind, each), dict):
                json.loads(to_json(fields))
            pieces = parts.split(TF, each)
            if len(pieces) > 1:
                assert len(parts.join(TF, pieces.values())) == 1


def test_a_huge_count_is_refused_at_once():
    with pytest.raises(cdr.CdrError):
        cdr.decode(TF, b"\0\1\0\0\xff\xff\xff\xff" + bytes(1000), 10**9)


WORDS = st.sampled_from(
    ["1", "run", "topics", "services", "wants", "type", "/tf", TF, "to", "latched"]
)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 9) | st.binary(max_size=9) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=4),
    max_leaves=8,
)
STREAMS = st.sampled_from(
    ["tf", "tf/@a", "@bridge/@x", "@call/tf/@x", "@reply/tf", "@asked", "@", "-"]
)


@settings(max_examples=60)
@given(st.lists(st.tuples(STREAMS, ANYTHING, ANYTHING, st.booleans()), max_size=4))
def test_a_peers_nonsense_stops_no_topic(values):
    world = World()
    robot, base = End(world, "*"), End(world)
    robot.has("publishers", "/tf", TF)
    base.has("subscribers", "/tf", TF)
    world.run(2)
    for stream, data, tag, queued in values:
        meta = msgpack.packb({"ros2": tag})
        world.put(None, Value(f"ros2/{stream}", data, meta, world.now, 0.0, math.inf, queued))
    world.run()
    robot.says("/tf", transforms("a"))
    world.run()
    assert list(map(children, base.heard("/tf"))) == [["a"]]


@pytest.mark.parametrize(
    "name", ["this/msg/Zen", "os/srv/Path", "a.b/msg/C", "../msg/X", "json/tool/X"]
)
def test_a_type_name_imports_only_what_ros_generated(name, monkeypatch):
    monkeypatch.setattr(interfaces, "import_module", pytest.fail)
    with pytest.raises(interfaces.MissingTypeError):
        interfaces.find(name)


def test_an_echo_has_our_bytes_and_our_moment():
    echoes = Echoes()
    echoes.note("a", 10_000, 20_000, text("stop"))
    assert echoes.has(15_000, text("stop") + b"\0\0\0")
    assert not echoes.has(15_000, text("go"))
    assert not echoes.has(30_000, text("stop"))


@pytest.mark.parametrize(
    ("stream", "name"),
    [
        ("ros2/a/b", ("", "", "/a/b", "")),
        ("r/1/ros2/ros2/tf/@a/@b", ("r/1/", "", "/ros2/tf", "a/@b")),
        ("ros2/@call/reset/@host-0", ("", "call", "/reset", "host-0")),
        ("ros2/@bridge/-/ros2/cmd_vel", None),
        ("myros2/odom", None),
    ],
)
def test_names(stream, name):
    assert names.parse(stream) == name


@pytest.mark.parametrize(
    ("patterns", "offered"),
    [
        ("*", {"/odom", "/cam/left", "/dock/_action/status"}),
        ("odom, /cam/*?domain=3", {"/odom", "/cam/left"}),
        ("/od?m,/dock", {"/odom", "/dock/_action/status"}),
        ("/rosout,*/get_parameters", {"/rosout", "/n/get_parameters"}),
        ("?domain=3", set()),
    ],
)
def test_what_patterns_offer(patterns, offered):
    graph = (
        "/odom /cam/left /rosout /n/get_parameters /dock/_action/status /_hidden /a/_service_event"
    )
    assert set(filter(parse_target(patterns).offers, graph.split())) == offered


@pytest.mark.parametrize(
    ("texts", "prefix", "why"),
    [
        (["ros2:/a b"], "", "matches no ROS name"),
        (["ros2:/a?domain=233"], "", "no ROS domain"),
        (["ros2:/a?domian=1"], "", "no option 'domian'"),
        (["ros2:/a?domain=1", "ros2:/b"], "", "one ROS domain"),
        (["ros2:"], "ros2/r1/", "another --prefix"),
    ],
)
def test_bad_targets(texts, prefix, why):
    with pytest.raises(InputError, match=why):
        find_bridges(texts, prefix)


@pytest.mark.parametrize("prefix", ["r1/", "r1"])
def test_a_robot_subscribes_only_under_its_own_prefix(prefix):
    assert streams_of(find_bridges(["ros2:"], prefix)) == ["r1/ros2/@*", "r1/ros2/[!@]*"]


@pytest.mark.parametrize(
    ("asks", "may_read", "topics"),
    [
        (streams_of(find_bridges(["ros2:"])), ["*"], []),
        (["r/ros2/@*", "*/odom"], ["*"], ["/odom"]),
        (["r/ros2/tf/*"], ["*"], ["/tf"]),
        (["r/ros2/tf/@base_link"], ["r/*"], ["/tf"]),
        (["*"], ["r/ros2/odom"], ["/odom"]),
        (["r/ros2/@bridge/@h-0"], ["*"], ["/odom", "/tf"]),
        (["*/@bridge/*", "other/*"], ["*"], []),
    ],
)
def test_what_a_reader_asks_for(asks, may_read, topics):
    offers = {"r/ros2/@bridge/@h-0": frozenset(["/odom", "/tf"])}
    assert asked(offers, [(asks, may_read)]) == {"r/ros2/@asked": topics}
