"""Plays a trial in the simulator, or over the kernel's sockets, and says what was seen."""

import asyncio
import contextlib
import sys
import tempfile
import time
from functools import partial
from itertools import groupby
from multiprocessing.connection import Connection
from pathlib import Path

import uvloop

from aoi_service import Receiver, Sender
from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.simulator.added_age import DRAIN, LEAD, Sighting
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.values import decode_value
from bench.commands.trials import COMMAND, FILE, FILE_SIZE, Trial
from bench.state.testbed import Testbed, address


def simulate(trial: Trial, messages: list[Message], seed: int) -> list[Sighting]:
    simulation, seen = Simulation.over(trial.link.model(), seed), []
    host = simulation.host(Pacing(), guarantees=Guarantees.of(*trial.settings.values()))
    left = FILE_SIZE if trial.value_size else -1

    def see_latest(stream: str, payload: bytes) -> None:
        if stream not in (COMMAND, FILE):
            seen.append((simulation.time - LEAD, stream, payload))

    def take_queued() -> None:
        nonlocal left
        while found := reader.pop(simulation.now):
            record = found[0].record
            seen.append(
                (simulation.time - LEAD, record.name, payload := decode_value(record.packed))
            )
            left -= len(payload) * (record.name == FILE)
            reader.done(found[0])

    simulation.watchers.append(see_latest)
    reader = simulation.receiver.readers.open(
        lambda *_: True, lambda: simulation.at(simulation.time, take_queued)
    )
    host.pump()
    for when, together in groupby(messages, lambda message: message.time):
        simulation.advance(when + LEAD)
        if not left:
            break
        for _, stream, payload in together:
            host.put(stream, payload)
        host.pump()
    simulation.advance(simulation.time + DRAIN)
    while left > 0 and simulation.time < trial.duration + LEAD:
        simulation.advance(simulation.time + DRAIN)
    return seen


def _send(url: str, key: Path, trial: Trial, messages: list[Message], zero: float, _pipe) -> None:
    async def send() -> None:
        async with Sender(url, key_file=key, **trial.settings) as sender:
            for when, together in groupby(messages, lambda message: message.time):
                await asyncio.sleep(zero + when - time.monotonic())
                for _, stream, payload in together:
                    sender.publish(stream, payload)
            await asyncio.Event().wait()

    uvloop.run(send())


def _receive(url: str, key: Path, trial: Trial, zero: float, pipe: Connection) -> None:
    async def receive() -> None:
        seen, left = [], FILE_SIZE if trial.value_size else -1
        async with Receiver(url, key_file=key) as receiver:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(zero + trial.duration + DRAIN - time.monotonic()) as end:
                    async for update in receiver:
                        seen.append((time.monotonic() - zero, update.stream, update.value))
                        if update.stream == FILE and not (left := left - len(update.value)):
                            end.reschedule(asyncio.get_running_loop().time() + DRAIN)
        pipe.send(seen)

    uvloop.run(receive())


def play(scheme: str, trial: Trial, messages: list[Message], seed: int) -> list[Sighting]:
    """In network namespaces, so it needs root."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        bed = Testbed(cleanup, [trial.link], seed=seed)
        url, key = f"{scheme}://{address(1)}:7400", Path(folder, "key")
        bed.far.start(sys.executable, "-m", "aoi_service", "keygen", str(key)).wait()
        zero = time.monotonic() + LEAD
        reader = bed.far.fork(partial(_receive, url, key, trial, zero))
        bed.shape(zero)
        bed.near.fork(partial(_send, url, key, trial, messages, zero))
        return reader.recv()
