"""Two vehicles and two ground stations, each with a sender of its own, meet through a hub."""

import json

from bench.mavlink import wire
from bench.mavlink.rig import AOI_PORT, BRIDGE, GROUND, VEHICLE
from bench.mavlink.station import CAPS


def meet(rig):
    """The hub is on the ground host, and each vehicle uses every link. Both stations work at
    once, each with one vehicle, and then each reads back the mission that the other gave."""
    hub = f"udp://127.0.0.1:{AOI_PORT}"
    rig.aoi(rig.far, "receive", hub, *rig.urls, "--sink", "none", "--share", "mavlink/*")
    for n in 0, 1:
        rig.aoi(rig.far, "send", hub, "--bridge", f"mavlink:udpout:127.0.0.1:{GROUND + n}")
        rig.aoi(rig.near, "send", *rig.urls, "--bridge", f"mavlink:udpin:127.0.0.1:{BRIDGE + n}")
    rig.wait_for_daemons()
    taps = [rig.tap(rig.near, VEHICLE + n) for n in (0, 1)]
    for n in 0, 1:
        rig.vehicle(("127.0.0.1", BRIDGE + n), VEHICLE + n, system=1 + n)

    def both(steps, swap):
        common = {"steps": steps, "recording": rig.recording, "pause": 0.5}
        each = [{"port": GROUND + n, "system": 245 + n, "target": 1 + (n ^ swap)} for n in (0, 1)]
        started = [rig.part(rig.far, "station.station", **common, **one) for one in each]
        return [dict(zip(steps, map(json.loads, s.stdout), strict=False)) for s in started]

    first, second = both(list(CAPS), 0), both(["discover", "download"], 1)
    rows = []
    for n, (steps, again) in enumerate(zip(first, second, strict=True)):
        steps["other's"] = again.get("download", {"error": "no vehicle"})
        row = {name: s["error"] or s["ended"] - s["began"] for name, s in steps.items()}
        arrived = [frame for _, frame in taps[n]()[0] if wire.armed(frame) is not None]
        row["commands"] = sum(call[3] for call in steps.get("commands", {}).get("calls", ()))
        rows.append(
            row | {"arrived": len(arrived), "strays": sum(f[5] != 245 + n for f in arrived)}
        )
    return rows
