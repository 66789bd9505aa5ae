"""A user's own waiting rule: one for each link, and none trusted to answer well."""

import copy
import inspect
import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn

from aoi_service.errors import InputError
from aoi_service.pacing.rules.online import OnlineRule

_LONGEST_WAIT = 86_400.0
"""Seconds beyond the spacing that the cost asks for. More is a slip, and would end all sending."""

_INTERFACE = "a rule has a number `threshold` and a method `wait(delay)`, like OnlineRule"

OnFault = Callable[[str], None]
"""Takes a line that says what a rule did wrong. If it returns, `OnlineRule` answers instead."""


def fail(fault: str) -> NoReturn:
    raise InputError(fault)


@dataclass(frozen=True)
class UserPolicy:
    """`given` is a rule, or a class or function that makes one."""

    name: str
    given: Any

    @classmethod
    def of(cls, given: object) -> "UserPolicy":
        return cls(getattr(given, "__name__", type(given).__name__), given)

    def __str__(self) -> str:
        return self.name

    def start(self, cost: float, on_fault: OnFault, *, original: bool) -> "UserRule":
        """The rule of one link. An instance is copied, unless the `original` is asked for.

        Raises InputError if there is no usable rule to be had.
        """
        given = self.given
        if isinstance(given, type) or (callable(given) and not hasattr(given, "wait")):
            rule = self._make(cost)
        else:
            rule = given if original else self._copy()
        wait = getattr(rule, "wait", None)
        if not callable(wait):
            fail(f"policy {self} has no method `wait`: {_INTERFACE}")
        if inspect.iscoroutinefunction(wait) or not _takes(wait, 0.0):
            fail(f"policy {self}: `wait` must be a plain method that takes one delay")
        return UserRule(self.name, rule, cost, on_fault)

    def _make(self, cost: float) -> object:
        arguments = {"cost": cost} if _takes(self.given, cost=cost) else {}
        if not _takes(self.given, **arguments):
            fail(f"policy {self} needs arguments: it may take `cost`, and must need no other")
        try:
            return self.given(**arguments)
        except (Exception, SystemExit) as error:
            raise InputError(f"policy {self} could not start: {_describe(error)}") from error

    def _copy(self) -> object:
        try:
            return copy.deepcopy(self.given)
        except Exception as error:
            raise InputError(
                f"policy {self}: each link and run needs its own rule, and this one cannot be "
                f"copied ({_describe(error)}): give its class"
            ) from error


class UserRule:
    """Passes on what `rule` answers, if that is usable. It is asked again after a fault."""

    def __init__(self, name: str, rule: Any, cost: float, on_fault: OnFault) -> None:
        self._name, self._rule = name, rule
        self._stand_in = OnlineRule(cost)
        self._longest = self._stand_in.threshold + _LONGEST_WAIT
        # A threshold that is wrong from the start is a bad argument, not a fault on the way.
        self._on_fault: OnFault = lambda fault: fail(f"{fault}; {_INTERFACE}")
        self._ask("threshold", lambda: rule.threshold, 0.0)
        self._on_fault = on_fault

    @property
    def threshold(self) -> float:
        return self._ask("threshold", lambda: self._rule.threshold, self._stand_in.threshold)

    def wait(self, delay: float) -> float:
        return self._ask("wait", lambda: self._rule.wait(delay), self._stand_in.wait(delay))

    def _ask(self, member: str, question: Callable[[], Any], otherwise: float) -> float:
        try:
            answer = question()
            if _is_time(answer, self._longest):
                return float(answer)
            seconds = f"a number of seconds from 0 to {math.floor(self._longest)}"
            fault = f"gave {reprlib.repr(answer)}, which is not {seconds}"
        except (Exception, SystemExit) as error:
            fault = f"raised {_describe(error)}"
        self._on_fault(f"policy {self._name}: `{member}` {fault}")
        return otherwise


def _is_time(answer: Any, longest: float) -> bool:
    is_number = isinstance(answer, Real) and not isinstance(answer, bool)
    return is_number and bool(0 <= answer <= longest)


def _takes(function: Callable[..., object], *args: object, **named: object) -> bool:
    try:
        inspect.signature(function).bind(*args, **named)
    except TypeError:
        return False
    except ValueError:  # Compiled code may not tell.
        return not named
    return True


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")
