"""Runs many fault schedules: `python -m tests.faults 100000`. Exits 1 if any fails."""

import argparse
import gc
import signal
import sys
import time
import traceback

from tests.faults.play import check
from tests.faults.queues.schedule import QueueSchedule

_STUCK = 10.0
"""Seconds of CPU after which a schedule counts as spinning. One takes about a hundredth."""

_PROGRESS = 1000
"""Schedules between lines of progress."""


def _give_up(*_: object) -> None:
    raise TimeoutError("the schedule spins")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--links", type=int, default=1, choices=range(1, 9), help="of the sender")
    parser.add_argument("--subscribers", type=int, default=0, choices=range(9), metavar="N")
    parser.add_argument("--queues", action="store_true", help="of queued and expiring values")
    arguments = parser.parse_args()
    signal.signal(signal.SIGVTALRM, _give_up)
    gc.freeze()  # Else each collection walks through all that has been imported.
    gc.set_threshold(20_000)
    failures = 0
    for done, seed in enumerate(range(arguments.first, arguments.first + arguments.count), 1):
        signal.setitimer(signal.ITIMER_VIRTUAL, _STUCK)
        try:
            if arguments.queues:
                QueueSchedule(seed).play()
            else:
                check(seed, arguments.links, arguments.subscribers)
        except Exception as error:
            failures += 1
            where = traceback.extract_tb(error.__traceback__)[-1]
            print(f"seed {seed}: {error!r} in {where.name}, line {where.lineno}", flush=True)
        if done % _PROGRESS == 0 or done == arguments.count:
            each = 1000 * time.process_time() / done
            print(f"{done} schedules, {failures} failed, {each:.1f} ms each", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
