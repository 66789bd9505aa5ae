"""The `aoi` command: finds the subcommand, and turns every failure into one line and a status."""

import importlib
import logging
import os
import re
import sys
from importlib.metadata import version
from importlib.util import find_spec
from typing import Annotated, NoReturn

import typer

from aoi_service.errors import AoiError, InputError
from aoi_service.text import printable

# Each names a module here with a function `command`. Only the one that runs is imported, which
# keeps numpy and matplotlib out of the daemons.
COMMANDS = (
    "demo",
    "receive",
    "send",
    "subscribe",
    "get",
    "top",
    "keygen",
    "link",
    "simulate",
    "solve",
    "paper",
)


class _OneLine(logging.Formatter):
    """A record as one harmless line, with an exception's message in place of its traceback."""

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        if record.exc_info and record.exc_info[1]:
            message += f": {record.exc_info[1]!r}"
        return f"{self.formatTime(record)} {record.levelname.lower()} {printable(message, 1000)}"


def is_compiled() -> bool:
    """Whether it was installed with AOI_COMPILE=1."""
    return find_spec("aoi_service._engine__mypyc") is not None


def _print_version(asked: bool) -> None:
    if asked:
        print(f"aoi {version('aoi-service')}{' (compiled)' * is_compiled()}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Keep a remote value as fresh as the link allows. Start with `aoi demo`."""


def build_app(args: list[str]) -> typer.Typer:
    """The application, holding the one command that `args` names, or else all of them."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in args[:1] if args and args[0] in COMMANDS else COMMANDS:
        app.command(name)(importlib.import_module(f"aoi_service.cli.{name}").command)
    return app


def run(args: list[str]) -> int:
    """Runs a command line and returns its exit status."""
    try:
        status = build_app(args)(args or ["--help"], prog_name="aoi", standalone_mode=False)
        if sys.stdout is not None:
            sys.stdout.flush()
    except typer.TyperException as error:
        command = f"aoi {args[0]}" if args[0] in COMMANDS else "aoi"
        return _fail(f"{error.format_message().rstrip('.')}. See '{command} --help'.", 2)
    except AoiError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:
        # The reader has what it wanted. Python flushes stdout again on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except Exception as error:
        if os.environ.get("AOI_TRACEBACK"):
            raise
        return _fail(f"internal error: {error!r}. AOI_TRACEBACK=1 shows where.", 1)
    return status if isinstance(status, int) else 0


def _fail(message: str, status: int) -> int:
    message = re.sub(r"(?<=://)\S*@", "***@", message)  # A misplaced URL may hold a password.
    print(f"aoi: {printable(message, 1000)}", file=sys.stderr)
    return status


def main() -> NoReturn:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("aoi_service").setLevel(logging.INFO)
    sys.exit(run(sys.argv[1:]))
