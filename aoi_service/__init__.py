"""Keeps a remote value as fresh as the link allows, with no rate to tune."""

from importlib import import_module
from typing import TYPE_CHECKING

from aoi_service.errors import (
    AoiError,
    ExpiredError,
    InputError,
    NetworkError,
    QueueFullError,
    RefusedError,
)
from aoi_service.pacing.rules.online import OnlineRule
from aoi_service.pacing.rules.paper import PaperRule

if TYPE_CHECKING:
    from aoi_service.api import Receiver, Sender, Subscriber, Update
else:

    def __getattr__(name: str) -> object:
        """Loads the network stack on first use; the rules and most commands do without it."""
        if name == "sync":  # An error names it, to one who may have imported only this package.
            return import_module(f"{__name__}.sync")
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from aoi_service import api

        return getattr(api, name)


__all__ = [
    "AoiError",
    "ExpiredError",
    "InputError",
    "NetworkError",
    "OnlineRule",
    "PaperRule",
    "QueueFullError",
    "Receiver",
    "RefusedError",
    "Sender",
    "Subscriber",
    "Update",
]
