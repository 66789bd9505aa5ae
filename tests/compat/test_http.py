"""Every metric, label, route and JSON field that the released daemons serve is still served."""

import json
from functools import partial

from prometheus_client.parser import text_string_to_metric_families

from bench.harness.daemons import free_port, wait_until
from tests.compat.answers import fetch, shape
from tests.compat.versions import on_both, only

ROUTES = [
    "/metrics",
    "/healthz",
    "/v1/streams",
    "/v1/streams?stalest=1&values=false",
    "/v1/streams?stalest=many",
    "/v1/streams/robot-7/system",
    "/v1/streams/robot-7%2Fsystem",
    "/v1/streams/absent",
    "/v1/events",
    "/v1/events?stream=absent&stream=robot-7/system",
]
ROUTES_SINCE_0_2 = ["/v1/streams?busiest=1"]


def series(text):
    """Each with all its labels: one more would break the queries that match two series."""
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = {k: "any" if k == "version" else v for k, v in sample.labels.items()}
            yield f"{family.type} {sample.name} {sorted(labels.items())}"


def served(daemon, route):
    answer = fetch(daemon, route)
    yield f"{answer.status} {answer.media_type}"
    if route == "/metrics":
        yield from series(answer.body)
    elif route == "/healthz":
        yield answer.body
    else:
        yield from shape(json.loads(answer.body))
        yield "has a value" if '"value"' in answer.body else "has no value"


def surface(routes, sender, receiver):
    line = receiver.wait_for_update(lambda update: update["seq"] > 20)
    sender.wait_for(lambda: sender.metric("aoi_rtt_seconds"), "a round trip")
    facts = {("receiver", "stdout", field) for field in shape(line)}
    for role, daemon in (("sender", sender), ("receiver", receiver)):
        facts |= {(role, route, fact) for route in routes for fact in served(daemon, route)}
    return facts


def assert_remain(old, look):
    """Some figures are served only once they have been measured."""
    wait_until(lambda: old <= look(), lambda: sorted(old - look()))


def test_metrics_routes_and_fields_remain(released, current, daemons):
    def pair(version):
        options = {"http": True, **version.options()}
        receiver = daemons.receive(**options)
        return daemons.send(receiver.url, "--stream", "robot-7/system", **options), receiver

    old_pair, new_pair = pair(released), pair(current)
    routes = ROUTES if released.number == "0.1.0" else ROUTES + ROUTES_SINCE_0_2
    old = surface(routes, *old_pair)
    assert ("sender", "/metrics", "gauge aoi_window []") in old
    assert ("receiver", "/v1/streams", ".streams[].link_up: boolean") in old
    assert_remain(old, partial(surface, routes, *new_pair))

    def watch_the_other(version):
        others = new_pair if version is released else old_pair
        return version.outputs([f"aoi top {daemon.http}" for daemon in others], None)

    for tables in on_both(released, current, watch_the_other):
        assert all("robot-7/system" in table for table in tables.values())


@only("0.2.0")
def test_those_of_a_hub_a_subscriber_and_several_links_remain(released, current, daemons):
    def start(version):
        options = {"http": True, **version.options()}
        hub = daemons.receive("--share", "*", **options)
        links = f"{hub.url}?name=a", f"{hub.url}?name=b&budget=1GB/day"
        sender = daemons.send(*links, "--stream", "robot-7/system", **options)
        flags = "--http", f"127.0.0.1:{(port := free_port())}"
        subscriber = daemons.start("subscribe", hub.url, "*", *flags, **version.options())
        subscriber.http = f"http://127.0.0.1:{port}"
        routes = ROUTES + ROUTES_SINCE_0_2
        for link in "ab":
            sender.wait_for(partial(sender.metric, "aoi_sender_link_rtt_seconds", link=link))
        subscriber.wait_for_update(lambda update: update["seq"] > 20)
        # Its first value may be past any seq, and a stream counts in the mean once it has moved.
        subscriber.wait_for(partial(subscriber.metric, "aoi_weighted_mean_age_seconds"))
        return lambda: (
            surface(routes, sender, subscriber)
            | {("hub", route, fact) for route in routes for fact in served(hub, route)}
        )

    old = start(released)()
    assert ("hub", "/metrics", "gauge aoi_subscribers []") in old
    assert ("sender", "/metrics", "gauge aoi_sender_link_up [('link', 'b')]") in old
    assert_remain(old, start(current))
