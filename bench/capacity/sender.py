"""What `aoi send` costs with its defaults, a key and `--http`, and how well it keeps time."""

import asyncio
import random
import statistics
import time

import psutil
import uvloop

from aoi_service.net.clock import FineTimer, now
from bench.capacity.load import cpu_seconds
from tests.daemons import Daemon, Daemons, free_port

_SPAN = 15.0


def _shares_of_a_core(*daemons: Daemon) -> list[float]:
    before = [cpu_seconds(each.process.pid) for each in daemons]
    time.sleep(_SPAN)
    after = [cpu_seconds(each.process.pid) for each in daemons]
    return [(end - start) / _SPAN for start, end in zip(before, after, strict=True)]


async def _timer_errors() -> tuple[float, float]:
    """The median error of ours and of the loop's, over the same waits of 1 to 10 ms."""
    loop, rng = asyncio.get_running_loop(), random.Random(0)
    woken: asyncio.Queue[float] = asyncio.Queue()

    def wake() -> None:
        woken.put_nowait(now())

    ours, errors = FineTimer(wake), ([], [])
    for _ in range(500):
        wait = rng.uniform(0.001, 0.01)
        ours.set(deadline := now() + wait)
        errors[0].append(abs(await woken.get() - deadline))
        deadline = now() + wait
        loop.call_later(wait, wake)
        errors[1].append(abs(await woken.get() - deadline))
    ours.close()
    return statistics.median(errors[0]), statistics.median(errors[1])


def measure(daemons: Daemons) -> dict[str, float]:
    ours, loops = uvloop.run(_timer_errors())
    receiver = daemons.receive("--key-file", "key")
    start = time.monotonic()
    sender = daemons.send(receiver.url, "--key-file", "key", http=True)
    receiver.wait_for_update()
    start_up = time.monotonic() - start
    first = sender.metric("aoi_updates_total")
    (busy,) = _shares_of_a_core(sender)
    rate = (sender.metric("aoi_updates_total") - first) / _SPAN
    resident = psutil.Process(sender.process.pid).memory_info().rss
    sender.kill()

    lonely = [daemons.send(f"{scheme}://127.0.0.1:{free_port()}") for scheme in ("udp", "tcp")]
    for each in lonely:
        each.wait_for_log("no answer")
    udp, tcp = _shares_of_a_core(*lonely)
    return {
        "updates_per_second": rate,
        "share_of_a_core": busy,
        "resident_bytes": resident,
        "start_to_first_update_seconds": start_up,
        "share_of_a_core_unanswered_udp": udp,
        "share_of_a_core_unanswered_tcp": tcp,
        "timer_error_seconds": ours,
        "uvloop_timer_error_seconds": loops,
        "timer_error_over_uvloop": ours / loops,
    }
