"""`aoi keygen`."""

import sys
from typing import Annotated

from typer import Argument, Option

from aoi_service.net.keyfile import create_key
from aoi_service.text import printable


def command(
    file: Annotated[str, Argument(metavar="FILE", help="A new file. None is ever overwritten.")],
    stream: Annotated[
        list[str] | None,
        Option(
            "--stream",
            metavar="PATTERN",
            help="Let the key write only these streams, such as 'robot-7/*'. May be repeated.",
        ),
    ] = None,
    read: Annotated[
        list[str] | None,
        Option(
            "--read",
            metavar="PATTERN",
            help="Let it read only these, of the streams that a receiver shares. May be repeated. "
            "With either flag, '' allows none.",
        ),
    ] = None,
) -> None:
    """Make a key, readable only by you, for both ends' --key-file."""
    key = create_key(file, stream or (), read or ())
    print(f"Wrote key {key.id.hex()} to {printable(file)}. Give it to both ends with --key-file.")
    print(f"It may write {_scope(key.streams)}, and read {_scope(key.read)} of what is shared.")
    if bool(stream) != bool(read):
        verb, flag = ("write", "--stream") if read else ("read", "--read")
        advice = f"to narrow that, make it with {flag} PATTERN, or {flag} '' for none"
        print(f"Warning: this key may {verb} every stream: {advice}.", file=sys.stderr)


def _scope(patterns: tuple[str, ...]) -> str:
    if "*" in patterns:
        return "all streams"
    return " and ".join(f"'{printable(each)}'" for each in patterns) or "no streams"
