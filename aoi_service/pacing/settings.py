"""The pacing settings that `aoi send`, `aoi simulate` and `Sender` share, and their pacer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from aoi_service.errors import InputError
from aoi_service.pacing.budget import Budget, Ledger, Limits, parse_budget
from aoi_service.pacing.controllers.auto import AutoPacer
from aoi_service.pacing.controllers.periodic import PeriodicPacer
from aoi_service.pacing.controllers.window import WindowPacer
from aoi_service.pacing.pacer import Pacer
from aoi_service.pacing.patterns import Patterns, last_match, parse_patterns
from aoi_service.pacing.rules.filtered import FilteredRule
from aoi_service.pacing.rules.laws import parse_number
from aoi_service.pacing.rules.online import OnlineRule
from aoi_service.pacing.rules.paper import PaperRule
from aoi_service.pacing.rules.user import OnFault, UserPolicy, fail
from aoi_service.units import parse_switch, parse_time

Policy = Literal["online", "paper", "threshold", "zero-wait", "periodic"]
LARGEST_WINDOW = 1024  # updates
LONGEST_TIME = 1e9  # seconds, some 30 years: no timer overflows
STREAM_RATE = 100.0  # updates a second for each stream, under `--max-rate auto`
LIGHTEST, HEAVIEST = 1e-6, 1e6  # weights
TYPICAL_EXCHANGE = 200  # bytes on the link for a small update and its ACK


def _is_none(value: object) -> bool:
    return value is None or str(value).strip().lower() == "none"


def _policy(value: object, info: ValidationInfo) -> object:
    """The context is the function that imports MODULE:CLASS, which is I/O and so not done here."""
    if not isinstance(value, str):
        if callable(value) or hasattr(value, "wait"):
            return UserPolicy.of(value)
        raise InputError(f"{value!r} is neither a policy's name nor a rule with a method `wait`")
    if value.startswith("python:") and info.context:
        return UserPolicy(value, info.context(value.removeprefix("python:")))
    if value not in get_args(Policy):
        names = ", ".join(get_args(Policy))
        raise InputError(f"{value!r} is not one of {names} or python:MODULE:CLASS")
    return value


def _time(value: object) -> float | None:
    if value is None:
        return None
    if (seconds := parse_time(value)) > LONGEST_TIME:
        raise InputError(f"{value!r} is too long: the most is {LONGEST_TIME:g}s")
    return seconds


def _square_time(value: object) -> float | None:
    if value is None:
        return None
    if not 0 <= (number := parse_number(str(value))) <= LONGEST_TIME**2:
        raise InputError(f"{value!r} is not from 0 to {LONGEST_TIME**2:g} (in s²)")
    return number


def _window(value: object) -> int | str:
    text = str(value).strip().lower()
    if text == "auto":
        return text
    if text.isdecimal() and len(text) < 10 and 1 <= int(text) <= LARGEST_WINDOW:
        return int(text)
    raise InputError(f"{value!r} is not auto or a whole number from 1 to {LARGEST_WINDOW}")


def _max_rate(value: object) -> float | str | None:
    return "auto" if str(value).strip().lower() == "auto" else _rate(value, "auto, 100")


def _limit(value: object) -> float:
    return _rate(value, "2") or math.inf


def _weight(value: object) -> float:
    if not LIGHTEST <= (weight := parse_number(str(value))) <= HEAVIEST:
        raise InputError(f"{value!r} is not a weight from {LIGHTEST:g} to {HEAVIEST:g}")
    return weight


def _rate(value: object, examples: str) -> float | None:
    if _is_none(value):
        return None
    try:
        if not (limit := parse_budget(str(value).removesuffix("Hz"))).in_bytes:
            return limit.rate
    except InputError:
        pass
    raise InputError(f"{value!r} is not a rate above 0: write it like {examples}, 30/min or none")


def _budget(value: object) -> Budget | None:
    if isinstance(value, Budget):
        return value
    return None if _is_none(value) else parse_budget(value)


class Pacing(BaseModel):
    """Each field takes a Python value or the text of its flag. Times are seconds.

    This is the one list of them: a field's title and description are its flag's metavar and help.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    policy: Annotated[Policy | UserPolicy, PlainValidator(_policy)] = Field(
        default="online",
        title="NAME",
        description="online (default), paper, threshold, zero-wait, periodic, or your own rule "
        "as python:MODULE:CLASS.",
    )
    cost: Annotated[float | None, BeforeValidator(_square_time)] = Field(
        default=None, title="C", description="Price of an update, in s². Default 0."
    )
    interval: Annotated[float | None, BeforeValidator(_time)] = Field(
        default=None,
        title="T",
        description="Spacing wanted on a perfect link: sets C = T²/2. For periodic, the period.",
    )
    window: Annotated[int | Literal["auto"], BeforeValidator(_window)] = Field(
        default="auto",
        title="auto|N",
        description="Updates in flight. Default auto; 1 is the paper's setting.",
    )
    max_rate: Annotated[float | Literal["auto"] | None, BeforeValidator(_max_rate)] = Field(
        default="auto",
        title="auto|R|none",
        description="Most updates a second, of all streams together. Default auto: 100 for each.",
    )
    limit: Annotated[Patterns, PlainValidator(lambda given: parse_patterns(given, _limit))] = Field(
        default=(),
        title="PATTERN=R",
        description="Most updates a second for each matching stream. Repeat it for more.",
    )
    weight: Annotated[Patterns, PlainValidator(lambda given: parse_patterns(given, _weight))] = (
        Field(
            default=(),
            title="PATTERN=W",
            description="How much a matching stream's age counts. Default 1. Repeat it for more.",
        )
    )
    on_change: Annotated[bool, PlainValidator(parse_switch)] = Field(
        default=False, description="Confirm a value that has not changed only about once a second."
    )
    no_compress: Annotated[bool, PlainValidator(parse_switch)] = Field(
        default=False, description="Send each value whole, with no deltas or compression."
    )
    budget: Annotated[Budget | None, BeforeValidator(_budget)] = Field(
        default=None, title="B", description="Long-run limit, such as 600/min or 50MB/day."
    )
    threshold: Annotated[float | None, BeforeValidator(_time)] = Field(
        default=None, title="T", description="For --policy threshold: the least spacing."
    )
    mean_lower: Annotated[float | None, BeforeValidator(_time)] = Field(
        default=None,
        title="T",
        description="For --policy paper: a lower bound on the mean round trip.",
    )
    second_moment_upper: Annotated[float | None, BeforeValidator(_square_time)] = Field(
        default=None,
        title="M",
        description="For --policy paper: an upper bound on the mean squared round trip, in s².",
    )

    @classmethod
    def of(cls, load: Callable[[str], object] | None = None, /, **settings: object) -> Self:
        """Builds the settings, or raises InputError. For `max_rate`, None means no limit.

        `load` imports the MODULE:CLASS of a `python:` policy.
        """
        try:
            return cls.model_validate(settings, context=load)
        except ValidationError as errors:
            error = errors.errors()[0]
        cause = error.get("ctx", {}).get("error", "no such pacing setting")
        name = str(error["loc"][0]).replace("_", "-") + ": " if error["loc"] else ""
        raise InputError(f"{name}{cause}")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.policy == "periodic":
            if not (self.interval or self.cost or self.budget or self.max_rate):
                raise InputError("the periodic policy needs a period: give --interval")
            if self.window != "auto":
                raise InputError("the periodic policy has no window: leave out --window")
        elif self.cost is not None and self.interval is not None:
            raise InputError("--cost and --interval set the same thing: give one")
        if self.policy == "threshold" and self.threshold is None and self.interval is None:
            raise InputError("the threshold policy needs a threshold: give --threshold")
        if self.policy != "threshold" and self.threshold is not None:
            raise InputError("--threshold needs --policy threshold")
        if self.mean_lower is not None or self.second_moment_upper is not None:
            if self.policy != "paper":
                raise InputError("--mean-lower and --second-moment-upper need --policy paper")
            _paper_rule(self, rtt=1.0, seed=0)
        return self

    @property
    def update_cost(self) -> float:
        """C, in s²."""
        if self.interval is not None and self.policy != "periodic":
            return self.interval**2 / 2
        return self.cost or 0.0

    @property
    def idle_spacing(self) -> float:
        """The long-run spacing that these settings force on a perfect link."""
        budget = self.budget.price(TYPICAL_EXCHANGE) if self.budget else 0.0
        return max(_chosen_spacing(self), _least_spacing(self), budget)

    @property
    def update_spacing(self) -> float:
        """The time that each update must wait for, whichever stream's it is. Often it is 0."""
        counted = self.budget.price(0) if self.budget and not self.budget.in_bytes else 0.0
        return max(_chosen_spacing(self), _least_spacing(self), counted)

    def cap_of(self, stream: str) -> float:
        """The least time between one stream's updates that --max-rate and --limit allow."""
        return max(self.period_of(stream), _least_spacing(self))

    def weight_of(self, stream: str) -> float:
        return last_match(self.weight, stream, 1.0)

    def period_of(self, stream: str) -> float:
        """The least time between one stream's updates."""
        return 1 / last_match(
            self.limit, stream, STREAM_RATE if self.max_rate == "auto" else math.inf
        )


def _least_spacing(pacing: Pacing) -> float:
    return 1 / pacing.max_rate if isinstance(pacing.max_rate, float) else 0.0


def _chosen_spacing(pacing: Pacing) -> float:
    if pacing.policy == "zero-wait":
        return 0.0
    if pacing.threshold is not None:
        return pacing.threshold
    return math.sqrt(2 * pacing.update_cost) if pacing.interval is None else pacing.interval


@dataclass(frozen=True)
class _FixedRule:
    threshold: float

    def wait(self, delay: float) -> float:
        return max(self.threshold - delay, 0.0)


def _paper_rule(pacing: Pacing, rtt: float, seed: int | None) -> PaperRule:
    """The paper's rule, with any bound that was not given guessed from one round trip."""
    lower, upper = pacing.mean_lower, pacing.second_moment_upper
    if lower is None:
        least = 1 / STREAM_RATE if pacing.max_rate == "auto" else _least_spacing(pacing)
        lower = max(rtt, _chosen_spacing(pacing), least, 1e-4) / 2
        lower = lower if upper is None else min(lower, math.sqrt(upper))
    if upper is None:
        upper = (4 * max(rtt, lower)) ** 2
    return PaperRule(pacing.update_cost, lower, upper, seed=seed)


class _GuessingRule:
    """The paper's rule, begun at the first delay so that missing bounds can be guessed."""

    def __init__(self, pacing: Pacing, seed: int | None) -> None:
        self._pacing, self._seed = pacing, seed
        self._rule: PaperRule | None = None

    @property
    def threshold(self) -> float:
        return self._rule.threshold if self._rule else _chosen_spacing(self._pacing)

    def wait(self, delay: float) -> float:
        self._rule = self._rule or _paper_rule(self._pacing, delay, self._seed)
        return self._rule.wait(delay)


def make_pacer(
    pacing: Pacing,
    seed: int | None = None,
    *,
    cruise: bool = True,
    original: bool = False,
    on_fault: OnFault = fail,
    ledger: Ledger | None = None,
) -> Pacer:
    """A new pacer for one link. `seed` fixes the paper's random first threshold.

    Without `cruise`, a calm link still answers every update. `original` and `on_fault` are for a
    user's rule, as in `UserPolicy.start`, which may raise InputError. `ledger` counts spending.
    """
    policy, cost = pacing.policy, pacing.update_cost
    limits = Limits(_least_spacing(pacing), pacing.budget, ledger)
    if policy == "periodic":
        period = _chosen_spacing(pacing) or (pacing.max_rate == "auto") / STREAM_RATE
        return PeriodicPacer(period, limits)
    if isinstance(policy, UserPolicy):
        rule = FilteredRule(policy.start(cost, on_fault, original=original), filters=False)
    elif policy == "online":
        rule = FilteredRule(OnlineRule(cost))
    elif policy == "paper":
        rule = FilteredRule(_GuessingRule(pacing, seed), filters=False)
    else:
        rule = FilteredRule(_FixedRule(_chosen_spacing(pacing)))
    if pacing.window == "auto" and (policy == "online" or isinstance(policy, UserPolicy)):
        return AutoPacer(rule, cost, limits, cruise)
    window = 1 if pacing.window == "auto" else pacing.window
    return WindowPacer(rule, window, limits, policy != "paper")
