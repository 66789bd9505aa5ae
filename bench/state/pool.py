"""Performs runs side by side, each in a process whose end takes its whole test bed with it."""

import contextlib
import ctypes
import gc
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path

from aoi_service.errors import AoiError
from aoi_service.text import printable
from bench.harness.priority import favour
from bench.netem.testbed import BenchError
from bench.state.run import Run, perform

_PR_SET_PDEATHSIG = 1
_STAGGER = 1.5
"""Seconds between starts, so that the runs do not all load Python, or burst, at one moment."""


def _work(run: Run, folder: Path, pipe: Connection) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.setsid()
    gc.freeze()
    favour(os.getpid())
    with (folder / "log").open("w") as log:
        os.dup2(log.fileno(), 2)
    try:
        figures = perform(run, folder)
    except (BenchError, AoiError, OSError) as error:
        figures = {"error": str(error)}
    pipe.send(figures)


def _collect(pipe: Connection, folder: Path) -> dict:
    try:
        figures = pipe.recv()
    except EOFError:
        figures = {"error": "the run ended early"}
    if "error" in figures:
        last_words = (folder / "log").read_text(errors="replace").strip().splitlines()[-1:]
        figures["error"] = printable(": ".join([figures["error"], *last_words]), limit=300)
    return figures


def _end(process: multiprocessing.Process) -> None:
    process.kill()
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.join()


def perform_all(runs: Sequence[Run], jobs: int) -> Iterator[tuple[Run, dict]]:
    """Each run with its figures, or with an `error`, as it finishes. Close it to stop them all."""
    waiting, active = list(runs), {}
    try:
        while waiting or active:
            if waiting and len(active) < jobs:
                run, cleanup = waiting.pop(0), contextlib.ExitStack()
                folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="aoi-")))
                ours, theirs = multiprocessing.Pipe(duplex=False)
                active[cleanup.enter_context(ours)] = run, folder, cleanup
                fork = multiprocessing.get_context("fork")
                process = fork.Process(target=_work, args=(run, folder, theirs))
                process.start()
                cleanup.callback(_end, process)
                theirs.close()
            for pipe in wait(list(active), _STAGGER):
                run, folder, cleanup = active.pop(pipe)
                with cleanup:
                    figures = _collect(pipe, folder)
                yield run, figures
    finally:
        for _, _, cleanup in active.values():
            cleanup.close()
