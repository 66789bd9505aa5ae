"""The text of `--source`, `[NAME=]SOURCE`, and the stream that each of several sources gets."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

from aoi_service.connectors import kinds
from aoi_service.errors import InputError
from aoi_service.values import check_name

_PROGRAM = re.compile(r"\s*(?:[\w./-]*/)?([\w.-]+)(?:\s|\Z)", re.ASCII)


@dataclass(frozen=True)
class Spec:
    name: str | None
    kind: str
    target: str
    """What follows the colon. It may hold a password, so no message quotes it."""

    @property
    def names_its_streams(self) -> bool:
        return not (self.kind in kinds.BUILT_IN and kinds.BUILT_IN[self.kind].one_stream)

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"the {self.kind} source" + (f" {self.name!r}" if self.name else "")


def _read(text: str) -> Spec | None:
    """A text is first tried as a source with no name, so `exec:FOO=1 cmd` is a command."""
    if parts := kinds.split(text, "source"):
        return Spec(None, *parts)
    name, _, rest = text.partition("=")
    return Spec(name, *parts) if (parts := kinds.split(rest, "source")) else None


def parse_spec(text: str) -> Spec:
    """Raises InputError."""
    if (spec := _read(text)) is None:
        raise kinds.unknown(text, "source")
    if spec.name is not None:
        check_name(spec.name)
    return spec


def from_folder(text: str, folder: os.PathLike[str]) -> str:
    """`text`, with its path starting from `folder` if it has a relative one."""
    spec = _read(text)
    if spec is None or spec.kind not in kinds.BUILT_IN or not kinds.BUILT_IN[spec.kind].takes_path:
        return text
    if spec.kind == "serial" and os.name != "posix":  # A port's name there, COM3, is no path.
        return text
    return text.removesuffix(spec.target) + os.path.join(folder, spec.target)


def name_sources(specs: Sequence[Spec], stream: str) -> list[Spec]:
    """Gives a name to each source that needs one: `stream`, or one under it if several do.

    Raises InputError if two would write one stream.
    """
    nameless = [spec for spec in specs if spec.name is None and not spec.names_its_streams]
    given = [spec.name for spec in specs if spec.name and not spec.names_its_streams]
    taken: set[str] = set()
    for name in [*given, stream] if len(nameless) == 1 else given:
        if name in taken:
            raise InputError(
                f"two sources would write the stream {name!r}: give each its own, as NAME=SOURCE"
            )
        taken.add(name)
    named = []
    for spec in specs:
        if spec in nameless:
            name = stream if len(nameless) == 1 else _unused(f"{stream}/{_word(spec)}", taken)
            taken.add(name)
            spec = replace(spec, name=name)
        named.append(spec)
    return named


def _word(spec: Spec) -> str:
    if spec.kind == "exec":
        # Only a plain first word: an argument or a variable may be a password.
        program = _PROGRAM.match(spec.target)
        return program[1] if program else spec.kind
    if spec.kind == "python":
        return spec.target.rpartition(":")[2]
    path = spec.target.partition("?")[0] if spec.kind == "serial" else spec.target
    return os.path.basename(path) or spec.kind


def _unused(name: str, taken: set[str]) -> str:
    numbered = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(each for each in numbered if each not in taken)
