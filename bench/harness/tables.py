"""Markdown tables, printed a row at a time."""

from collections.abc import Sequence
from statistics import geometric_mean


def milliseconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.09995 else f"{seconds * 1e3:.1f}"


def show(*cells: object) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def show_header(*cells: object) -> None:
    show(*cells)
    show(*["---"] * len(cells))


def show_summary(ratios: Sequence[Sequence[float]], blanks: int) -> None:
    """Each column's geometric mean and worst, after a label and so many empty cells."""
    for label, sum_up in (("Geometric mean", geometric_mean), ("Worst", max)):
        columns = zip(*ratios, strict=True)
        show(label, *[""] * blanks, *(f"{sum_up(column):.3f}" for column in columns))
