"""Stock ground stations use a recorded vehicle over a slow link. It needs root.

flight    MAVSDK reads parameters, transfers a mission and gives ten commands, on each link
baseline  The same with no bridge, and with no bridge and thinned telemetry
clients   MAVProxy and pymavlink on the radio, with and without signing
cut       The link is cut while a pilot flies, and at several points of an upload
fleet     Two vehicles and two ground stations meet through a hub, over one link and over two

It prints a JSON line for each run, and exits 1 if one misses its target.
"""

import argparse
import contextlib
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from bench.harness import data
from bench.mavlink import clients, cuts, fleet, flight
from bench.mavlink.rig import LINKS, Rig
from bench.mavlink.wire import RECORDING
from bench.netem.testbed import BenchError

_LEADS = (0.3, 0.7, 1.0, 1.3, 1.5, 1.7, 1.9, 2.2, 2.6)
"""Seconds from the start of an upload to the cut. On the radio they span each of its stages."""


def _plan(part, links):
    """For each run: its label, its links, what it does, and what finds the misses in its result."""
    for name in links or (LINKS if part in ("flight", "baseline") else ["radio"]):
        link, label = LINKS[name], {"link": name}
        if part == "flight":
            yield label, [link], flight.fly, partial(flight.misses, name)
        elif part == "baseline":
            for thin in {1, flight.THINNED[name]}:
                run = partial(flight.fly, bridged=False, thin=thin)
                yield label | {"thin": thin}, [link], run, lambda _: []
        elif part == "clients":
            for client in "pymavlink", "MAVProxy":
                for signing in clients.SIGNING:
                    run = partial(clients.use, client=client, signing=signing)
                    yield label | {"client": client, "signing": signing}, [link], run, _failed
        elif part == "cut":
            yield label, [cuts.with_cut(link)], cuts.pilot, _unsafe
            for lead in _LEADS:
                run = partial(cuts.upload, lead=lead)
                yield label | {"lead": lead}, [cuts.with_cut(link)], run, _broken
        else:
            for both in [LINKS["good"]], [LINKS["good"], link]:
                yield {"links": ["good", name][: len(both)]}, both, fleet.meet, _astray


def _failed(row):
    return [name for name, took in row.items() if took is None or (name == "refused" and took)]


def _unsafe(row):
    bad = [name for name in ("stale", "heartbeats") if row[name]]
    return bad + [name for name in ("before", "resumed") if not row[name]]


def _broken(row):
    return ["mission"] * (row["mission"] not in (["new"] if row["accepted"] else ["old", "new"]))


def _astray(rows):
    exact = {"commands": 10, "arrived": 10, "strays": 0}
    found = ((name, value) for row in rows for name, value in row.items())
    return [
        name for name, value in found if isinstance(value, str) or value != exact.get(name, value)
    ]


def _run(links, recording, seed, work):
    with contextlib.ExitStack() as cleanup:
        return work(Rig(cleanup, links, recording, seed))


def main():
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=style)
    parser.add_argument("part", choices=["flight", "baseline", "clients", "cut", "fleet"])
    parser.add_argument("--link", action="append", choices=LINKS, help="may be repeated")
    parser.add_argument("--runs", type=int, default=1, help="of each, with different seeds")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--jobs", type=int, default=1, help="runs side by side")
    data.add_option(parser)
    args = parser.parse_args()
    if not (folder := data.holder(RECORDING, data.folders(args.data))):
        sys.exit(f"bench: give the folder of {RECORDING} in --data or AOI_DATA")
    missed = False
    with ProcessPoolExecutor(args.jobs) as pool:
        runs = [
            (label, pool.submit(_run, links, folder / RECORDING, seed, work), judge)
            for seed in range(args.seed, args.seed + args.runs)
            for label, links, work, judge in _plan(args.part, args.link)
        ]
        for label, run, judge in runs:
            try:
                result = json.loads(
                    json.dumps(run.result()), parse_float=lambda x: round(float(x), 2)
                )
                misses = judge(result)
            except BenchError as error:
                result, misses = None, [str(error)]
            print(json.dumps(label | {"result": result, "misses": misses}), flush=True)
            missed |= bool(misses)
    sys.exit(missed)


if __name__ == "__main__":
    main()
