"""Several runs as one figure, and results that were saved as JSON."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path
from statistics import median

from aoi_service.errors import InputError

_WORST = {"wrong": max, "least_rule_steps": min, "overruns": max}
_WORST |= {"link_late": max, "player_late": max}
"""The figures for which one bad run matters. The others are medians."""


def combine(runs: Sequence[dict]) -> dict:
    """One contender's figures on one row. A failure, or an unknown figure, in any run stands."""
    if failed := [run for run in runs if "error" in run]:
        return failed[0]
    figures = {}
    for name in runs[0]:
        values = [run[name] for run in runs]
        figures[name] = None if None in values else _WORST.get(name, median)(values)
    return figures | {"added_ages": [run["added_age"] for run in runs]}


def load(
    paths: Sequence[Path], cases: Collection[str] | None, only: Collection[str] | None
) -> list[dict]:
    """The rows of all the files, narrowed to `cases` and to the contenders `only`, if given."""
    rows = {}
    for path in paths:
        try:
            for row in json.loads(path.read_text()):
                found = {n: f for n, f in row["contenders"].items() if not only or n in only}
                # Runs of one row on different links, or beside an upload, stay apart.
                key = row["case"], row["about"], row["link"]["buffer"], row["upload"]
                if found and (not cases or row["case"] in cases):
                    earlier = rows.get(key, {}).get("contenders", {})
                    rows[key] = row | {"contenders": earlier | found}
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{path} is not the output of bench.state --json") from None
    if not rows:
        raise InputError("the saved results have no such row and contender")
    return list(rows.values())
