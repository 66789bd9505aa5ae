"""Finds the class of a message or a service from its name, which may come from the far end."""

import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_NAME = re.compile(r"([a-z][a-z0-9_]*)/(msg|srv|action)/([A-Z][A-Za-z0-9]*)(?:_([A-Za-z]+))?")

_OF_ACTION = {
    "SendGoal": "SendGoalService",
    "GetResult": "GetResultService",
    "FeedbackMessage": "FeedbackMessage",
}


class MissingTypeError(Exception):
    """Its text is for the user."""


def find(name: str) -> Any:
    """It imports only packages that rosidl generated. Raises MissingTypeError."""
    if not (match := _NAME.fullmatch(name)):
        raise MissingTypeError(f"{name!r:.80} is not the name of a ROS type")
    package, kind, stem, part = match.groups()
    if not _is_generated(package):
        raise MissingTypeError(
            f"the package {package} is missing here, so nothing of type {name} crosses: "
            "install it, and source its setup.bash before aoi starts"
        )
    try:
        module = import_module(f"{package}.{kind}")
        if kind == "action":
            return getattr(getattr(module, stem).Impl, _OF_ACTION[part])
        return getattr(module, name.rpartition("/")[2])
    except (ImportError, AttributeError, KeyError):
        raise MissingTypeError(
            f"the package {package} has no {name} here, so nothing of that type crosses: "
            "install the version that the far end has"
        ) from None


def _is_generated(package: str) -> bool:
    """Finding a top-level package runs none of its code."""
    try:
        spec = find_spec(package)
    except ValueError:
        return False
    folders = spec.submodule_search_locations or () if spec else ()
    return any(any(Path(each).glob(f"{package}_s__rosidl_typesupport_c*")) for each in folders)
