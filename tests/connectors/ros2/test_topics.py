import math

import pytest

from aoi_service.connectors.ros2 import channel, outbound, router
from aoi_service.connectors.ros2.sides import Endpoint, Value
from tests.connectors.ros2.world import TEXT, TF, TWIST, End, World, children, text, transforms


@pytest.fixture
def world():
    return World()


def joined(world, topic="/chat", kind=TEXT, **options):
    """A robot that publishes a topic, and a base that subscribes to it."""
    robot, base = End(world, "*", **options), End(world)
    robot.has("publishers", topic, kind)
    base.has("subscribers", topic, kind)
    world.run(2)
    return robot, base


def test_a_topic_is_subscribed_to_only_while_it_is_wanted(world):
    robot, base = End(world, "/chat"), End(world)
    for topic in ("/chat", "/secret"):
        robot.has("publishers", topic, TEXT)
    base.has("subscribers", "/secret", TEXT)
    world.run(2)
    assert (base.names("advertise"), robot.names("subscribe")) == ({"/chat"}, set())
    base.has("subscribers", "/chat", TEXT)
    world.run()
    robot.says("/chat", text("hello"))
    world.run()
    assert base.heard("/chat") == [text("hello")]
    base.has("subscribers", "/chat")
    world.run()
    assert not robot.names("subscribe")
    assert "ros2/chat" not in world.held


def test_ends_that_start_together_meet_at_once(world):
    robot, base = End(world, "*"), End(world)
    robot.has("publishers", "/chat", TEXT)
    for end in (robot, base):
        end.turn()  # Neither manifest is certainly newer than the other end.
    world.run(1.5)
    assert base.names("advertise") == {"/chat"}


def test_a_topic_outlasts_its_publisher_only_for_a_moment(world):
    robot, base = joined(world)
    robot.says("/chat", text("last"))
    robot.has("publishers", "/chat")
    world.run()
    assert base.heard("/chat") == [text("last")]
    world.run(outbound.LINGER + 1)
    assert not base.names("advertise")


@pytest.mark.parametrize("restarts", [0, 1])
def test_a_restart_repeats_nothing_that_is_not_latched(world, restarts):
    ends = robot, base = joined(world)
    robot.has("subscribers", "/chat", TEXT)
    robot.says("/chat", text("go"))
    world.run()
    held = world.held["ros2/chat"]
    ends[restarts].restart()
    world.run(3)
    if restarts:  # The hub's held value may come after the manifest.
        base.inbox.append(held)
    robot.says("/chat", text("new"))
    world.run()
    assert base.heard("/chat") == [text("go"), text("new")]
    assert not robot.names("advertise")  # Its own earlier run is no far end.


def test_a_silent_end_loses_its_wants_and_then_its_topics(world):
    robot, base = joined(world)
    robot.is_cut_off = base.is_cut_off = True
    world.run(channel.LEASE + 1)
    assert (robot.names("subscribe"), base.names("advertise")) == (set(), {"/chat"})
    world.run(channel.AWAY)
    assert not base.names("advertise")
    robot.is_cut_off = base.is_cut_off = False
    world.run(2)
    assert robot.names("subscribe") == {"/chat"}


def test_a_queued_topic_is_collected_through_an_outage_and_a_restart(world):
    robot, base = joined(world, queue=["/chat"])
    robot.is_cut_off = base.is_cut_off = True
    world.run(3 * channel.LEASE)
    events = [text(str(number)) for number in range(20)]
    for each in events:
        robot.says("/chat", each)
    world.run()
    backlog = [each for each in base.inbox if each.queued]
    base.restart()
    base.inbox[:0] = backlog
    robot.is_cut_off = base.is_cut_off = False
    world.run(0.25)
    assert not base.heard("/chat")  # Its new publisher has yet to meet the subscriber.
    world.run(2)
    assert base.heard("/chat") == events


def test_a_backlog_outlasts_its_offer(world):
    robot, base = joined(world, queue=["/chat"])
    robot.says("/chat", text("slow"))
    slow = world.held["ros2/chat"]
    robot.router.close()
    world.ends.remove(robot)
    world.run(outbound.LINGER + 2)
    assert not base.names("advertise")
    base.inbox.append(slow._replace(data=text("slower")))
    world.run(2)
    assert base.heard("/chat") == [text("slow"), text("slower")]


@pytest.mark.parametrize(
    ("topic", "kind", "expiry"),
    [
        ("/drive", TWIST, 0.5),
        ("/a/b/drive", TWIST + "Stamped", 0.5),
        ("/cmd_vel_nav", "own_msgs/msg/Speed", 0.5),
        ("/goal", TEXT, 2.0),
    ],
)
def test_commands_expire_and_are_never_latched(world, topic, kind, expiry):
    base, robot = End(world, "*", expire=["/goal"]), End(world)
    base.has("publishers", topic, Endpoint(kind, latched=True))
    robot.has("subscribers", topic, kind)
    world.run(2)
    base.says(topic, text("go"))
    deadline = world.now + expiry
    world.run()
    assert robot.published == [(topic, text("go"), deadline)]
    assert not robot.late_joiner(topic)


def test_each_frame_has_a_stream_and_those_that_come_together_are_joined(world):
    robot, base = joined(world, "/tf", TF)
    robot.says("/tf", transforms("a", "bcd"))
    robot.says("/tf", transforms("x" * 300))
    assert {"ros2/tf/@a", "ros2/tf/@bcd"} < world.held.keys()
    world.run()
    assert base.heard("/tf") == [transforms("a", "bcd", "x" * 300)]


def test_parts_are_limited_and_still_ones_go(world, monkeypatch):
    monkeypatch.setattr(outbound, "MOST_PARTS", 3)
    robot, _ = joined(world, "/tf", TF)

    def frames():
        return {name[-1] for name in world.held if name.startswith("ros2/tf")}

    for child in "abcad":
        robot.says("/tf", transforms(child))
    assert frames() == set("acd")
    world.run(59)
    robot.says("/tf", transforms("d"))
    world.run(2)
    assert frames() == {"d"}


def test_a_late_joiner_gets_the_union_until_a_publisher_goes(world):
    one, two = (Endpoint(TF, latched=True, id=each) for each in (b"1", b"2"))
    robot, base = joined(world, "/tf_static", one)
    robot.has("publishers", "/tf_static", one, two)
    robot.says("/tf_static", transforms("a", "b"), b"1")
    robot.says("/tf_static", transforms("c"), b"2")
    world.run()
    assert list(map(children, base.late_joiner("/tf_static"))) == [["a", "b", "c"]]
    base.restart()
    world.run(2)
    assert list(map(children, base.late_joiner("/tf_static"))) == [["a", "b", "c"]]
    robot.has("publishers", "/tf_static", two)
    world.run(outbound.LINGER + 1)
    assert list(map(children, base.late_joiner("/tf_static"))) == [["c"]]


def test_each_latched_publisher_has_its_own_and_a_crashed_runs_do_not_linger(world):
    one, two = (Endpoint(TEXT, latched=True, id=each) for each in (b"1", b"2"))
    robot, base = joined(world, "/map", one)
    robot.has("publishers", "/map", one, two)
    for words, publisher in (("old", b"1"), ("two", b"2"), ("one", b"1")):
        robot.says("/map", text(words), publisher)
    world.run()
    assert sorted(base.late_joiner("/map")) == [text("one"), text("two")]
    robot.has("publishers", "/map", one)
    del robot.samples["/map", b"2"]
    robot.restart()
    world.run(2)
    assert base.late_joiner("/map") == [text("one")]


@pytest.mark.parametrize(
    ("publishers", "qos"),
    [
        ([Endpoint(TEXT, latched=True)], (True, True)),
        ([Endpoint(TEXT, latched=True), Endpoint(TEXT, reliable=False)], (False, False)),
    ],
)
def test_it_asks_for_no_more_than_every_publisher_gives(world, publishers, qos):
    robot, base = joined(world, kind=Endpoint(TEXT, reliable=False))
    robot.has("publishers", "/chat", *publishers)
    world.run(2)
    assert robot.entities["subscribe", ("", "/chat", "")][2:4] == qos
    assert base.entities["advertise", ("", "/chat", "")][2:4] == qos


@pytest.mark.parametrize(
    ("subscriber", "why"),
    [
        (Endpoint(TWIST, reliable=False), "its type is"),
        (Endpoint(TEXT, "bb", reliable=False), "defined otherwise"),
        (Endpoint(TEXT), "best effort"),
        (Endpoint(TEXT, reliable=False, latched=True), "transient local"),
    ],
)
def test_a_subscriber_that_does_not_fit_is_told_and_wants_nothing(world, subscriber, why):
    robot, base = End(world, "*"), End(world)
    robot.has("publishers", "/chat", Endpoint(TEXT, "aa", reliable=False))
    base.has("subscribers", "/chat", subscriber)
    world.run(2)
    (warning,) = base.warnings
    assert why in warning
    assert not robot.names("subscribe")


def test_ends_that_offer_one_topic_write_different_streams(world):
    ends = [End(world, "*") for _ in range(2)]
    for end in ends:
        end.has("publishers", "/chat", TEXT)
        end.has("subscribers", "/chat", TEXT)
    world.run(2)
    for end in ends:
        end.says("/chat", text(end.name))
    world.run()
    assert [end.heard("/chat") for end in ends] == [[text("end1")], [text("end0")]]
    assert {"ros2/chat/@end0", "ros2/chat/@end1"} < world.held.keys()


def test_each_robot_has_a_namespace_and_only_its_own_commands(world):
    base = End(world, "/cmd_vel")
    base.has("publishers", "/cmd_vel", TWIST)
    robots = {"/robot_1": End(world, "*", "robot-1/"), "/fleet/_2": End(world, "*", "fleet/2/")}
    for namespace, robot in robots.items():
        robot.has("publishers", "/chat", TEXT)
        robot.has("subscribers", "/cmd_vel", TWIST)
        base.has("subscribers", f"{namespace}/chat", TEXT)
        base.has("publishers", f"{namespace}/cmd_vel", TWIST)
    world.run(2)
    base.says("/cmd_vel", text("all"))
    for namespace, robot in robots.items():
        robot.says("/chat", text(namespace))
        base.says(f"{namespace}/cmd_vel", text(namespace))
    world.run()
    for namespace, robot in robots.items():
        assert base.heard(f"{namespace}/chat") == robot.heard("/cmd_vel") == [text(namespace)]
    del world.ends[1:]
    world.run(channel.AWAY + 2)
    assert list(base.router.prefixes) == [""]


def test_one_keys_prefixes_cannot_shut_out_another_robot(world, monkeypatch):
    monkeypatch.setattr(router, "_MOST_ROBOTS", 3)
    base = End(world)
    for prefix in ("greedy/a/", "greedy/b/", "greedy/c/", "greedy/d/", "modest/"):
        End(world, "*", prefix).has("publishers", "/chat", TEXT)
    world.run(12)
    assert base.names("advertise") == {"/greedy/a/chat", "/greedy/b/chat", "/modest/chat"}


def test_other_readers_can_ask_and_a_mute_receiver_gets_all(world):
    robot = End(world, "*")
    for topic in ("/a", "/b", "/not a name"):
        robot.has("publishers", topic, TEXT)
    robot.router.sends_all = True
    world.run()
    assert robot.names("subscribe") == {"/a", "/b"}
    world.put(None, Value("ros2/@asked", ["/b"], b"", world.now, 0.0, math.inf, False))
    world.run()
    assert robot.names("subscribe") == {"/b"}


@pytest.mark.parametrize("queue", [(), ["/cmd_vel"]])
def test_ends_that_share_a_ros_domain_publish_nothing_of_each_other(world, queue):
    robot, base = joined(world, "/cmd_vel", TWIST, queue=queue)
    base.graph = base.graph._replace(bridges=[robot.run])
    base.router.saw(base.graph, world.now)
    robot.says("/cmd_vel", text("go"))
    world.run(2)
    (warning,) = base.warnings
    assert "different domains" in warning
    assert (base.published, base.names("advertise")) == ([], set())


@pytest.mark.parametrize("latches", [0, 1])
def test_a_latched_end_and_a_volatile_one_are_both_heard(world, latches):
    *operators, robot = End(world, "*"), End(world, "*"), End(world)
    for number, operator in enumerate(operators):
        operator.has("publishers", "/goal", Endpoint(TEXT, latched=number == latches))
    robot.has("subscribers", "/goal", TEXT)
    world.run(3)
    for operator in operators:
        operator.says("/goal", text(operator.name))
    world.run(2 * channel.RENEWAL)
    assert robot.heard("/goal") == [text("end0"), text("end1")]
    assert not robot.late_joiner("/goal")
