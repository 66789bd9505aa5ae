"""The pacing flags of `aoi send` and `aoi simulate`, made from the fields of `Pacing`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

from typer import Option

from aoi_service.connectors.sources.function import load_rule
from aoi_service.pacing.settings import Pacing

Command = TypeVar("Command", bound=Callable[..., None])

_TYPES: dict[type, Any] = {bool: bool | None, tuple: list[str] | None}
"""A flag's type, by that of its setting's default. Any other flag takes one text."""


def option(name: str) -> Any:
    """The flag for one of the settings."""
    field = Pacing.model_fields[name]
    return Option("--" + name.replace("_", "-"), metavar=field.title, help=field.description)


def with_pacing_flags(command: Command) -> Command:
    """Gives `command` a flag for each setting. They reach its `**` argument, None if not given."""
    signature = inspect.signature(command)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[_TYPES.get(type(field.default), str | None), option(name)],
        )
        for name, field in Pacing.model_fields.items()
    ]
    command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in own + flags}
    return command


def given_pacing(flags: Mapping[str, Any]) -> Pacing:
    """Raises InputError if a flag is unusable."""
    given = {name: value for name, value in flags.items() if value is not None}
    return Pacing.of(load_rule, **given)
