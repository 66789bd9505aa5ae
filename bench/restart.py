"""Does a receiver's state file survive SIGKILL and a full disk, and what does it cost?

    python -m bench restart kills      # 100 kills at random moments
    python -m bench restart full       # on a small filesystem of its own, which then fills up
    python -m bench restart cpu        # two receivers at once, one of them with the file

A sender plays the boat's recording without end, beside a stream that holds the time. It exits 1
if a file does not open, lacks a stream or is over 5 s behind, or if the cost is 10% or more.
"""

import argparse
import asyncio
import contextlib
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from aoi_service import Sender
from aoi_service.connectors.sources.workload import load_workload
from aoi_service.net.clock import now
from aoi_service.net.state import records
from aoi_service.net.state.file import StateFile
from aoi_service.values import decode_value
from bench.harness import data
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemons, free_port

BOAT = "victron-boat.jsonl.gz"
MOST_BEHIND, MOST_COST = 5.0, 0.1
CLOCK = "clock"


@contextlib.contextmanager
def playing(messages, *urls):
    """Gives the names that it sends, to each of `urls`."""
    stop = threading.Event()

    async def play():
        async with contextlib.AsyncExitStack() as stack:
            senders = [await stack.enter_async_context(Sender(url)) for url in urls]
            start, lap, ticked = now(), messages, 0.0
            while True:
                for when, stream, value in lap:
                    if (wait := start + when - now()) > 0:
                        await asyncio.sleep(wait)
                    if stop.is_set():
                        raise asyncio.CancelledError
                    for sender in senders:
                        sender.publish(stream, value)
                    if now() - ticked > 0.1:
                        ticked = now()
                        for sender in senders:
                            sender.publish(CLOCK, ticked)
                start, lap = now(), [message for message in messages if message[0] > 0]

    def run():
        with contextlib.suppress(asyncio.CancelledError):
            asyncio.run(play())

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield {stream for _, stream, _ in messages} | {CLOCK}
    finally:
        stop.set()
        thread.join()


def all_moving(values):
    """Each stream is sent again once a second, in twenty batches."""
    turns = [((1 + index % 20) / 20, *pair) for index, pair in enumerate(values.items())]
    return sorted(turns)


def read(path, kind):
    """The records. It reads a copy, so that the next daemon meets the file as it was left.

    Raises if the file is damaged."""
    with tempfile.TemporaryDirectory() as folder:
        for each in path.parent.glob(f"{path.name}*"):
            shutil.copy(each, folder)
        with contextlib.closing(StateFile(Path(folder, path.name))) as file:
            pages = file.read()
    records.decode_head(pages)
    return [record for page in pages.values() for record in records.decode(kind, page)]


def saved(path):
    """Each stream's value."""
    runs = read(path, records.Run)
    return {value.name: decode_value(value.packed) for run in runs for value in run.values}


def _receive(daemons, url, path, names):
    """Returns once it holds every stream, and hears the sender."""
    receiver, began = daemons.receive("--state-file", path, url=url), now()
    receiver.wait_for_update(lambda each: each["stream"] == CLOCK and each["value"] > began)
    receiver.wait_for(lambda: {each["stream"] for each in receiver.updates()} >= names)
    assert "damaged" not in receiver.log, receiver.log
    return receiver


def _kill(receiver, path, names):
    """By how much the file is then behind."""
    killed = now()
    receiver.kill()
    values = saved(path)
    assert values.keys() == names, f"{len(values)} streams of {len(names)}"
    return killed - values[CLOCK]


def _is_writing(path):
    with open(f"{path}-journal", "rb") as journal:
        return any(journal.read(28))


def kills(messages, folder, count, longest=6.0, seed=0):
    """For each kill: the seconds of updates that the file lacks, and whether it was mid-save."""
    rng, path, results = random.Random(seed), folder / "state", []
    url = f"udp://127.0.0.1:{free_port()}"
    with Daemons(folder) as daemons, playing(messages, url) as names:
        _receive(daemons, url, path, names).stop()
        for number in range(count):
            newest, receiver = saved(path)[CLOCK], _receive(daemons, url, path, names)
            clocks = (each["value"] for each in receiver.updates() if each["stream"] == CLOCK)
            heard = next(value for value in clocks if value > newest)
            time.sleep(rng.uniform(0, longest))
            if number % 4 == 3:  # A save is so brief that chance would seldom hit one.
                until = now() + MOST_BEHIND
                while not _is_writing(path) and now() < until:
                    time.sleep(0.0002)
            lived, behind = now() - heard, _kill(receiver, path, names)
            assert saved(path)[CLOCK] >= newest
            # What the sender said while no receiver ran cannot be in the file.
            results.append((min(behind, lived), _is_writing(path)))
    return results


def full_disk(messages, folder, disk, seconds):
    """Fills `disk` under a receiver and kills it, twice: the second starts on the full disk."""
    path, url, results = disk / "state", f"udp://127.0.0.1:{free_port()}", []
    with Daemons(folder) as daemons, playing(messages, url) as names:
        _receive(daemons, url, path, names).stop()
        for _ in range(2):
            receiver = _receive(daemons, url, path, names)
            with contextlib.suppress(OSError), open(disk / "filler", "ab", buffering=0) as filler:
                for _ in range(shutil.disk_usage(disk).total // 4096):
                    filler.write(bytes(4096))
            assert shutil.disk_usage(disk).free == 0
            time.sleep(seconds)
            results.append(_kill(receiver, path, names))
            assert "cannot write" not in receiver.log, receiver.log
    return results


def cpu(messages, folder, seconds, sink):
    """The share of a core without the file and with it."""
    with Daemons(folder) as daemons:
        flags = ("--sink", sink), ("--sink", sink, "--state-file", folder / "state")
        pair = [daemons.receive(*each) for each in flags]
        with playing(messages, *(receiver.url for receiver in pair)):
            time.sleep(10)
            before = [cpu_time(receiver.process.pid) for receiver in pair]
            time.sleep(seconds)
            return [
                (cpu_time(r.process.pid) - b) / seconds for r, b in zip(pair, before, strict=True)
            ]


def on_own_disk(disk, *command):
    """`command`, with a filesystem of 4 MB at `disk` that no other process sees."""
    script = 'mount -t tmpfs -o size=4m state "$0" && exec "$@"'
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(disk), *command]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("what", choices=["kills", "full", "cpu"])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=60.0, help="for cpu")
    parser.add_argument("--sink", default="stdout", help="for cpu")
    parser.add_argument("--all", action="store_true", help="every stream moves once a second")
    parser.add_argument("--disk", type=Path, help=argparse.SUPPRESS)
    data.add_option(parser)
    args = parser.parse_args()
    if (holder := data.holder(BOAT, data.folders(args.data))) is None:
        parser.error(f"it needs the recording {BOAT}: give --data or AOI_DATA")
    messages = list(load_workload(str(holder / BOAT)))
    if args.all:
        messages = all_moving({stream: value for _, stream, value in messages})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if args.what == "cpu":
            without, kept = cpu(messages, folder, args.seconds, args.sink)
            print(f"{without:.2%} of a core, and {kept:.2%} with it: {kept / without - 1:+.1%}")
            return kept >= without * (1 + MOST_COST)
        if args.what == "kills":
            behind, writing = zip(*kills(messages, folder, args.kills, seed=args.seed), strict=True)
            print(f"{len(behind)} kills, {sum(writing)} in the middle of a save: all whole")
        elif args.disk is None:
            again = sys.executable, "-m", "bench.restart", *sys.argv[1:], "--disk", name
            return subprocess.call(on_own_disk(name, *again))
        else:
            behind = full_disk(messages, folder, args.disk, 4 * MOST_BEHIND)
            print("killed on a full disk, then started on it and killed again: both whole")
        print(f"at most {max(behind):.2f} s behind")
        return max(behind) > MOST_BEHIND


if __name__ == "__main__":
    sys.exit(int(main()))
