"""Simulations on every core, and a file that keeps the costly ones."""

import argparse
import hashlib
import json
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from aoi_service.errors import InputError

_function: Callable[[Any], Any] | None = None
"""A worker's task. It is inherited by the fork, so it need not be one that can be pickled."""


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not 1 or more")
    return int(text)


def add_jobs(parser: argparse.ArgumentParser) -> None:
    about = "runs at a time; default one for each core"
    parser.add_argument("--jobs", type=positive, default=os.cpu_count(), metavar="N", help=about)


def _adopt(function: Callable[[Any], Any]) -> None:
    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.


def _call(item: Any) -> Any:
    return _function(item)


def spread(function: Callable[[Any], Any], items: Iterable[Any], jobs: int) -> Iterator[Any]:
    """Like `map`, in so many processes."""
    if jobs == 1:
        yield from map(function, items)
        return
    with multiprocessing.get_context("fork").Pool(jobs, _adopt, (function,)) as pool:
        yield from pool.imap(_call, items)


def fingerprint(*parts: object) -> str:
    """Changes with the parts, so that a figure is never reused for another link or workload."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


class Baselines:
    """Figures that do not depend on the default policy, by name. With no path, none is kept."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._known = self._read()
        if path and not os.access(path.parent, os.W_OK):
            raise InputError(f"cannot keep baselines in {path}: its folder cannot be written")

    def get(self, name: str) -> dict | None:
        return self._known.get(name)

    def keep(self, name: str, figures: dict) -> None:
        """Saves at once, so that a run that is stopped loses little."""
        if self._path is None or name in self._known:
            return
        self._known = self._read() | self._known | {name: figures}
        draft = self._path.with_name(f"{self._path.name}.{os.getpid()}")
        draft.write_text(json.dumps(self._known, indent=1))
        draft.replace(self._path)

    def _read(self) -> dict[str, dict]:
        if self._path is None or not self._path.exists():
            return {}
        try:
            known = json.loads(self._path.read_text())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read baselines from {self._path}: {error}") from None
        if not isinstance(known, dict) or not all(isinstance(v, dict) for v in known.values()):
            raise InputError(f"{self._path} does not hold baselines: name another file")
        return known
