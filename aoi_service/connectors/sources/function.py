"""What `python:` names: a function of the user's to call for each sample, or a waiting rule."""

import importlib
import inspect
import os
import sys
from functools import reduce

from aoi_service.errors import InputError
from aoi_service.net.sampler import Source


def _load(name: str, kind: str, example: str) -> object:
    """Imports MODULE:NAME, also from the current directory. Raises InputError."""
    module_name, _, attribute = name.partition(":")
    if not module_name or not attribute or "/" in module_name:
        raise InputError(f"write it like {example}")
    # Last, so that a stray file there cannot replace a module that aoi itself imports later.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot import {module_name}: {type(error).__name__}: {error}") from None
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        found = getattr(module, "__file__", None) or module_name
        raise InputError(f"{found} has no {kind} {attribute!r}") from None


def load_rule(name: str) -> object:
    """Imports MODULE:CLASS. Raises InputError."""
    return _load(name, "class", "python:rules:Patient, for the class Patient in rules.py")


def load_function(name: str) -> Source:
    """Imports MODULE:FUNCTION. Raises InputError."""
    function = _load(name, "function", "python:sensors:read, for read() in sensors.py")
    if not callable(function):
        raise InputError(f"{name} is not a function")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise InputError(f"{name} is a generator: give a function that returns the value now")
    try:
        inspect.signature(function).bind()
    except TypeError:
        raise InputError(f"{name} needs arguments: give a function that takes none") from None
    except ValueError:
        pass  # Some built-in functions do not tell.
    return function
