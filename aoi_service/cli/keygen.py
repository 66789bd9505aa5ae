"""`aoi keygen`."""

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
