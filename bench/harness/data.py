"""Finds the public recordings, which are not in this repository."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

Folders = Sequence[Path]


def add_option(parser: argparse.ArgumentParser) -> None:
    """Adds --data. Pass its value through `folders`."""
    about = f"has public recordings; may be repeated; default $AOI_DATA, split at '{os.pathsep}'"
    parser.add_argument("--data", action="append", type=_folder, metavar="FOLDER", help=about)


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {text}")
    return Path(text)


def folders(given: Folders | None = None) -> Folders:
    """Those given, or else those in AOI_DATA."""
    listed = os.environ.get("AOI_DATA", "").split(os.pathsep)
    return given or [Path(each) for each in listed if each]


def holder(name: str, data: Folders) -> Path | None:
    """The first folder that has the file or folder `name`."""
    return next((folder for folder in data if (folder / name).exists()), None)
