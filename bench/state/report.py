"""The results as Markdown tables."""

from aoi_service.units import format_time
from bench.harness.tables import milliseconds, show, show_header
from bench.state.cases import RISE_SPAN

_LATE = 0.002
"""Seconds of mean lateness, in the link or the player, past which a figure is not to be trusted."""


def age_label(figures: dict) -> str:
    """A low age means little if streams were lost on the way, so their number follows it."""
    age = "failed" if "error" in figures else milliseconds(figures["added_age"])
    return f"{age} ({figures['wrong']:,})" if figures.get("wrong") else age


def contenders(rows: list[dict]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row["contenders"]))


def misses(row: dict) -> list[str] | None:
    """The targets that `aoi` missed, or None if it did not run or the row has none."""
    ours = row["contenders"].get("aoi")
    if ours is None or row["target_age"] is None:
        return None
    if "error" in ours:
        return ["it failed"]
    most_bytes = row["target_bytes_per_second"]
    missed = {
        "added age": ours["added_age"] is None or ours["added_age"] > row["target_age"],
        "bytes": most_bytes is not None and ours["bytes_per_second"] > most_bytes,
        "last values": ours["wrong"] > 0,
        "rule steps": ours.get("least_rule_steps") == 0,
    }
    return [name for name in missed if missed[name]]


def doubts(figures: dict) -> list[str]:
    """The ways in which the machine did not keep up with a run."""
    found = [
        f"the {part} ran {format_time(late)} late on average"
        for part in ("link", "player")
        if (late := figures[f"{part}_late"] or 0) > _LATE
    ]
    if figures["overruns"]:
        found.append(f"the kernel dropped {figures['overruns']} packets before the link")
    return found


def _print_ages(rows: list[dict]) -> None:
    names = contenders(rows)
    print("Added age in ms, with the streams left without their last value in brackets.\n")
    show_header("Row", "Link", "Target", *names, "aoi's targets")
    for row in rows:
        own, missed = row["contenders"], misses(row)
        ages = (age_label(own[name]) if name in own else "" for name in names)
        verdict = "" if missed is None else f"missed: {', '.join(missed)}" if missed else "met"
        show(row["case"], row["about"], milliseconds(row["target_age"]), *ages, verdict)


def _print_details(rows: list[dict]) -> None:
    shared = any(row["upload"] for row in rows)
    titles = "Each run, ms", "p99, ms", "Filled", "Bytes a second", "CPU"
    steps = f"Least rule steps in {RISE_SPAN:g} s"
    show_header("Row", "Contender", *titles, steps, *["Upload"] * shared)
    for row in rows:
        for name, figures in row["contenders"].items():
            if "error" in figures:
                continue
            rise, share = figures["least_rule_steps"], figures["upload_share"]
            show(
                row["case"],
                name,
                "; ".join(map(milliseconds, figures["added_ages"])),
                milliseconds(figures["p99_added_age"]),
                "never" if figures["filled"] is None else format_time(figures["filled"]),
                f"{figures['bytes_per_second']:,.0f}",
                f"{figures['sender_cpu']:.1%}",
                "" if rise is None else rise,
                *["" if share is None else f"{row['upload']}, {share:.0%}"] * shared,
            )


def print_tables(rows: list[dict]) -> None:
    _print_ages(rows)
    print()
    _print_details(rows)
    print(f"\np99 is over streams. CPU is the sender's share of a core. TCP used {rows[0]['tcp']}.")
    for row in rows:
        for name, figures in row["contenders"].items():
            if "error" in figures:
                print(f"{row['case']}: {name} failed: {figures['error']}")
            elif found := doubts(figures):
                print(f"{row['case']}: {name} is in doubt, so try fewer --jobs: {'; '.join(found)}")
