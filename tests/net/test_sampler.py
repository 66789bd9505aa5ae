import asyncio
import threading

from aoi_service.net.sampler import Sampler


async def test_a_read_that_is_still_queued_at_the_stop_is_not_made():
    reads, held, done = [], threading.Event(), threading.Event()
    sampler = Sampler(lambda: reads.append(1), lambda *_: None, lambda _: None)
    sampler._worker.call(held.wait)  # The thread is slow to get its turn.
    sampler.ask()
    await asyncio.sleep(0)
    assert sampler.reading_since is not None
    sampler._worker.call(done.set)
    await asyncio.wait([sampler.stop()])
    held.set()
    assert await asyncio.to_thread(done.wait, 30)
    assert not reads
