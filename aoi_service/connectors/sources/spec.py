"""The text of `--source`, `[NAME=]SOURCE`, and the stream that each of several sources gets."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

from aoi_service.errors import InputError
from aoi_service.values import check_name

KINDS = (
    "system, stdin, exec:COMMAND, file:PATH, serial:DEVICE?baud=N, "
    "python:MODULE:FUNCTION, replay:FILE or mqtt://HOST:PORT/FILTER"
)

# A text is first tried as a source with no name, so `exec:FOO=1 cmd` is a command.
_SPEC = re.compile(
    r"(?:(?P<name>[^=]*)=)??"
    r"(?P<kind>(?:system|stdin)\Z|(?:exec|file|serial|python|replay|mqtts?)(?=:\s*\S)):?(?P<target>.*)",
    re.DOTALL,
)
_PROGRAM = re.compile(r"\s*(?:[\w./-]*/)?([\w.-]+)(?:\s|\Z)", re.ASCII)


@dataclass(frozen=True)
class Spec:
    name: str | None
    kind: str
    target: str
    """What follows the colon. It may hold a password, so no message quotes it."""

    @property
    def source(self) -> str:
        return f"{self.kind}:{self.target}" if self.target else self.kind

    @property
    def path(self) -> str:
        """That of a file or a device."""
        return self.target.partition("?")[0] if self.kind == "serial" else self.target

    @property
    def names_its_streams(self) -> bool:
        return self.kind in ("mqtt", "mqtts", "replay")

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"the {self.kind} source" + (f" {self.name!r}" if self.name else "")


def parse_spec(text: str) -> Spec:
    """Raises InputError."""
    if not (match := _SPEC.fullmatch(text)):
        start, _, rest = text.partition(":")
        shown = f"{start}:…" if rest.strip() else text
        raise InputError(f"{shown!r} is not a source: give {KINDS}")
    if match["name"] is not None:
        check_name(match["name"])
    return Spec(match["name"], match["kind"], match["target"])


def from_folder(text: str, folder: os.PathLike[str]) -> str:
    """`text`, with its path starting from `folder` if it has a relative one."""
    match = _SPEC.fullmatch(text)
    # A port on Windows has a name such as COM3, which is no path.
    kinds = ("file", "replay", "serial") if os.name == "posix" else ("file", "replay")
    if match and match["kind"] in kinds:
        return text[: match.start("target")] + os.path.join(folder, match["target"])
    return text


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
    return os.path.basename(spec.path) or spec.kind


def _unused(name: str, taken: set[str]) -> str:
    numbered = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(each for each in numbered if each not in taken)
