"""What `aoi send` costs with its defaults, a key and `--http`, and how well it keeps time."""

import asyncio
import random
import socket
import statistics
import time

import msgpack
import psutil
import uvloop
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.net.clock import FineTimer, now
from bench.capacity.load import port_of
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemon, Daemons, free_port

_SPAN = 15.0


def _shares_of_a_core(*daemons: Daemon) -> list[float]:
    before = [cpu_time(each.process.pid) for each in daemons]
    time.sleep(_SPAN)
    after = [cpu_time(each.process.pid) for each in daemons]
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


async def _floor(port: int) -> float:
    """The share of a core that merely waking, packing, sealing and sending takes at 100 Hz."""
    cipher = ChaCha20Poly1305(bytes(32))

    def tick() -> None:
        sock.sendto(cipher.encrypt(bytes(12), msgpack.packb(now()), b""), ("127.0.0.1", port))
        timer.set(now() + 0.01)

    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        timer, before = FineTimer(tick), time.process_time()
        tick()
        await asyncio.sleep(_SPAN)
        timer.close()
    return (time.process_time() - before) / _SPAN


def _load(sender: Daemon) -> tuple[float, float]:
    """Updates a second, and the share of a core."""
    first = sender.metric("aoi_updates_total")
    (busy,) = _shares_of_a_core(sender)
    return (sender.metric("aoi_updates_total") - first) / _SPAN, busy


def measure(daemons: Daemons) -> dict[str, float]:
    ours, loops = uvloop.run(_timer_errors())
    receiver = daemons.receive("--key-file", "key")
    start = time.monotonic()
    sender = daemons.send(receiver.url, "--key-file", "key", http=True)
    receiver.wait_for_update()
    start_up = time.monotonic() - start
    rate, busy = _load(sender)
    resident = psutil.Process(sender.process.pid).memory_info().rss
    sender.kill()
    floor = uvloop.run(_floor(port_of(receiver.url)))
    eager = daemons.send(receiver.url, "--key-file", "key", "--max-rate", "none", http=True)
    eager.wait_for_log("connected")
    top_rate, top_busy = _load(eager)
    eager.kill()

    lonely = [daemons.send(f"{scheme}://127.0.0.1:{free_port()}") for scheme in ("udp", "tcp")]
    for each in lonely:
        each.wait_for_log("no answer")
    udp, tcp = _shares_of_a_core(*lonely)
    return {
        "updates_per_second": rate,
        "share_of_a_core": busy,
        "share_of_a_core_floor": floor,
        "share_over_floor": busy / floor,
        "updates_per_second_unlimited": top_rate,
        "cpu_per_update_unlimited_seconds": top_busy / top_rate,
        "resident_bytes": resident,
        "start_to_first_update_seconds": start_up,
        "share_of_a_core_unanswered_udp": udp,
        "share_of_a_core_unanswered_tcp": tcp,
        "timer_error_seconds": ours,
        "uvloop_timer_error_seconds": loops,
        "timer_error_over_uvloop": ours / loops,
    }
