"""The link is cut for 10 s, while a pilot flies or in the middle of an upload."""

import dataclasses
import struct

from aoi_service.lab.simulator.added_age import LEAD
from bench.mavlink import wire
from bench.mavlink.rig import GROUND, VEHICLE
from bench.mavlink.wire import kind

_START, _LENGTH, _AFTER = 25.0, 10.0, 12.0
"""Seconds: from the rig's start to the cut, the cut, and what is watched after it."""

_TOO_OLD = 7.0
"""Seconds into the cut before which nothing that is sent may arrive."""


def with_cut(link):
    return dataclasses.replace(link, outage=(_START - LEAD, _LENGTH, 1000.0))


def pilot(rig):
    cut, link = rig.began + _START, rig.links[0]
    end = cut + _LENGTH + _AFTER
    to, near, far = rig.bridge(), rig.tap(rig.near, VEHICLE), rig.tap(rig.far, GROUND)
    rig.vehicle(to)
    rig.result(rig.part(rig.far, "scripts.pilot", port=GROUND, until=end))
    heard, seen = near()[0], far()[0]
    layouts = {wire.MANUAL_CONTROL: "<h", wire.COMMAND: "<24xf"}
    orders = [
        (at, end - struct.unpack_from(layouts[kind(frame)], wire.payload(frame))[0] / 100)
        for at, frame in heard
        if kind(frame) in layouts
    ]
    # What had entered the link before the cut still comes out of it.
    down = cut + link.delay + 1500 / link.rate
    beats = [at for at, frame in heard + seen if kind(frame) == wire.HEARTBEAT]
    after = [at for at, _ in orders if at > cut + _LENGTH]
    return {
        "before": sum(at < cut for at, _ in orders),
        "stale": sum(cut + 0.01 < sent < cut + _TOO_OLD for _, sent in orders),
        "heartbeats": sum(down < at < cut + _LENGTH for at in beats),
        "oldest": max(at - sent for at, sent in orders),
        "resumed": min(after) - cut - _LENGTH if after else None,
    }


def upload(rig, lead):
    """The upload begins `lead` seconds before the cut."""
    cut = rig.began + _START
    rig.vehicle(rig.bridge())
    times = {"start": cut - lead, "back": cut + _LENGTH + _AFTER}
    return rig.result(rig.part(rig.far, "scripts.broken_upload", port=GROUND, **times))
