"""A released daemon and one of this tree work together, whichever of them sends."""

import base64
import json
import random
import subprocess
import time

import pytest

from aoi_service import Sender, Subscriber
from bench.harness.daemons import free_port
from tests.compat.versions import only
from tests.ends import eventually

# Each stream's value, and the JSON that a receiver shows for it.
VALUES = {
    "robot/pose": ({"x": 1.5, "path": [1, None, True]}, {"x": 1.5, "path": [1, None, True]}),
    "robot/größe": ("größer", "größer"),
    "robot/bytes": (b"21.5", {"base64": "MjEuNQ==", "text": "21.5"}),
    "robot/keys": ({7: 2**64 - 1}, {"7": 2**64 - 1}),
    **{f"robot/cell/{number}": (number, number) for number in range(12)},
}
LARGE = {"udp": 1000, "tcp": 1_000_000}  # bytes: near the most that 0.1.0 carries
AGE = 100.0  # seconds that the values are old when they are published
COST = 1e-4  # s²: it spaces updates by 14 ms
MISUNDERSTOOD = ("malformed", "version", "unsupported", "unauthentic", "bad_value", "oversize")


@pytest.fixture(params=["released sends", "released receives"])
def ends(request, released, current):
    return (released, current) if request.param == "released sends" else (current, released)


def publish(sender, values, age=0):
    """Returns once they are acknowledged, with the refusal if there was one."""
    done = len(sender.updates())
    sender.write(ascii([(stream, value, age) for stream, value in values.items()]) + "\n")
    return sender.wait_for(lambda: sender.updates()[done:], "a flush")[0]["refusal"]


def held(receiver):
    return {each["stream"]: each for each in json.loads(receiver.get("/v1/streams"))["streams"]}


def check_holds(receiver, expected, published):
    receiver.wait_for(lambda: held(receiver).keys() >= expected.keys(), "every stream")
    streams = held(receiver)
    for name, value in expected.items():
        stream = streams[name]
        assert stream["value"] == value, name
        slack = stream["clock_uncertainty"] + 0.01
        assert AGE - slack < stream["age"] < AGE + time.monotonic() - published + slack
    for reason in MISUNDERSTOOD:
        assert receiver.metric("aoi_dropped_total", reason=reason) == 0, reason


@pytest.mark.parametrize(("scheme", "clock"), [("udp", "estimated"), ("tcp", "synced")])
def test_streams_cross_and_refill_a_restarted_receiver(ends, scheme, clock, keys, daemons):
    sending, receiving = ends
    key = keys[receiving]

    def receive(url):
        flags = ("--key-file", key, "--sink", "none")
        return daemons.receive(*flags, url=url, http=True, **receiving.options())

    receiver = receive(f"{scheme}://127.0.0.1:0")
    arguments = json.dumps({"key_file": key, "cost": COST, "clock": clock})
    program = sending.options("publisher.py")
    sender = daemons.start(receiver.url, arguments, stdin=subprocess.PIPE, **program)

    large = b"\xff" + random.Random(0).randbytes(LARGE[scheme])
    values = VALUES | {"robot/large": (large, {"base64": base64.b64encode(large).decode()})}
    expected = {stream: shown for stream, (_, shown) in values.items()}
    published = time.monotonic()
    assert publish(sender, {stream: value for stream, (value, _) in values.items()}, AGE) is None
    check_holds(receiver, expected, published)

    # The hello's optional fields are understood: the price of an update, and the kind of clock.
    path = "/v1/streams/robot/count"
    receiver.wait_for(lambda: held(receiver).get("robot/count", {}).get("updates", 0) > 5)
    count = json.loads(receiver.get(path))
    assert count["average_cost"] > count["average_age"]
    assert (count["clock_uncertainty"] == 0) == (clock == "synced")

    receiver.kill()
    receiver = receive(receiver.url)
    check_holds(receiver, expected, published)
    assert publish(sender, {"robot/pose": "moved"}) is None
    assert held(receiver)["robot/pose"]["value"] == "moved"

    assert "may not write" in publish(sender, {"other": 1})
    assert "other" not in held(receiver)


def test_a_line_is_delivered_without_a_key_and_the_sender_says_goodbye(ends, daemons):
    sending, receiving = ends
    receiver = daemons.receive("--clock", "synced", http=True, **receiving.options())
    flags = ("--stream", "shed", "--source", "stdin")
    sender = daemons.send(receiver.url, *flags, stdin=subprocess.PIPE, **sending.options())
    sender.write('{"celsius": 21.5}\n')
    sender.process.stdin.close()
    assert sender.wait() == 0
    update = receiver.wait_for_update()
    assert (update["stream"], update["seq"], update["value"]) == ("shed", 1, {"celsius": 21.5})
    # A first update leaves before any ACK, so only the welcome can have told of synced clocks.
    assert held(receiver)["shed"]["clock_uncertainty"] == 0
    # With no goodbye the connection would last a minute, which is longer than this waits.
    receiver.wait_for(lambda: receiver.metric("aoi_connections") == 0, "the goodbye")


@only("0.1.0")
async def test_a_released_receiver_works_with_several_links(released, daemons):
    port = free_port()
    udp, tcp = (f"{scheme}://127.0.0.1:{port}" for scheme in ("udp", "tcp"))
    receiver = daemons.receive(tcp, "--sink", "none", url=udp, http=True, **released.options())
    async with Sender(udp, tcp, f"{udp}?standby") as sender:
        await eventually(lambda: all(link.connection for link in sender._driver.core.links))
        published = time.monotonic()
        for name, (value, _) in VALUES.items():
            sender.publish(name, value, age=AGE)
        sender.publish("large", "x" * 5000, age=AGE)  # Only TCP can carry it.
        await sender.flush()
    shown = {name: value for name, (_, value) in VALUES.items()}
    check_holds(receiver, shown | {"large": "x" * 5000}, published)
    assert {stream["updates"] for stream in held(receiver).values()} == {1}


@only("0.2.0")
@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_a_value_in_fragments_crosses_two_links_and_a_hub(ends, scheme, daemons):
    """The hub is of one version, and the sender and the subscriber of the other."""
    hub, edge = ends
    port = free_port()
    urls = {each: f"{each}://127.0.0.1:{port}" for each in ("udp", "tcp")}
    daemons.receive(urls["tcp"], "--share", "*", "--sink", "none", url=urls["udp"], **hub.options())
    text = "x" + random.Random(0).randbytes(20_000).hex()
    (daemons.folder / "map").write_text(text)
    links = (f"{urls[scheme]}?name=a", f"{urls['udp']}?name=b")
    daemons.start("send", *links, "--source", "robot/map=file:map", **edge.options())
    subscriber = daemons.start("subscribe", urls[scheme], "robot/*", **edge.options())
    update = subscriber.wait_for_update()
    assert (update["stream"], update["value"]) == ("robot/map", text)


@only("0.1.0")
@pytest.mark.parametrize("scheme", ["udp", "tcp"])
async def test_a_subscriber_says_that_a_released_receiver_is_too_old(
    scheme, released, daemons, caplog
):
    receiver = daemons.receive(url=f"{scheme}://127.0.0.1:0", **released.options())
    async with Subscriber(receiver.url, "*"):
        await eventually(lambda: "older aoi, which has no subscriptions" in caplog.text)
    assert "warning" not in receiver.log
