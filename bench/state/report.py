"""The results as tables and a chart."""

from pathlib import Path

from rich.console import Console
from rich.markup import escape
from rich.table import Table

from aoi_service.lab import plots
from aoi_service.units import format_time

_LATE = 0.002
"""Seconds of mean lateness, in the link or the player, past which a figure is not to be trusted."""
_COLOURS = {"aoi": plots.BLUE, "aoi-tcp": plots.SKY, "released": plots.GREY}
_NAMES = {
    "aoi-tcp": "aoi over TCP",
    "released": "aoi 0.1.0",
    "mosquitto": "MQTT (Mosquitto)",
    "zenoh": "Zenoh",
    "zenoh-tuned": "Zenoh, tuned",
}
_TICKS = (0.01, 0.1, 1, 10)


def _time(seconds: float | None, absent: str = "-") -> str:
    return absent if seconds is None else format_time(seconds)


def _link(row: dict) -> str:
    return "\nand ".join(map(_shape, [row["link"], *row.get("more_links", ())]))


def _shape(link: dict) -> str:
    loss = f"{link['loss'] * 100:g}% loss"
    if outage := link.get("outage"):
        loss = f"{loss}, " * bool(link["loss"]) + f"dead {outage[1]:g} s in {outage[2]:g}"
    slots = f", slots of {format_time(link['slot'])}" * bool(link.get("slot"))
    return f"{link['kbit']:g} kbit/s, {format_time(link['delay'])}, {loss}{slots}"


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


def _table(row: dict) -> Table:
    table = Table("contender", box=None, pad_edge=False)
    titles = ["added age", "p99", "bytes/s", "filled", "wrong", "CPU"]
    for title in titles + ["upload"] * bool(row["upload"]):
        table.add_column(title, justify="right")
    for name, figures in row["contenders"].items():
        if "error" in figures:
            table.add_row(name, "failed")
            continue
        table.add_row(
            name,
            _time(figures["added_age"]),
            _time(figures["p99_added_age"]),
            f"{figures['bytes_per_second']:,.0f}",
            _time(figures["filled"], "never"),
            f"{figures['wrong']:,}",
            f"{figures['sender_cpu']:.1%}",
            *([f"{figures['upload_share']:.0%}"] if row["upload"] else []),
        )
    if row["target_age"] is not None:
        most = row["target_bytes_per_second"]
        cells = _time(row["target_age"]), "", f"{most:,}" if most else "", "", "0"
        table.add_row("target", *cells, style="dim")
    return table


def print_tables(rows: list[dict]) -> None:
    console = Console(highlight=False)
    for row in rows:
        buffer = f"{format_time(row['link']['buffer'])} of buffer"
        upload = f", beside a {row['upload']} upload" if row["upload"] else ""
        console.print(f"\n[bold]{row['case']}[/]: {_link(row)}, {buffer}{upload}")
        console.print(_table(row))
        for name, figures in row["contenders"].items():
            if "error" in figures:
                console.print(f"{name} failed: {escape(figures['error'])}")
            elif found := doubts(figures):
                console.print(f"{name} is in doubt, so try fewer --jobs: {'; '.join(found)}")
        released = row["contenders"].get("released", {}).get("added_age")
        if released and (reference := row["released_reference"]):
            console.print(f"released is {released / reference:.2f} × its reference figure")
        if (missed := misses(row)) is not None:
            verdict = f"misses: {', '.join(missed)}" if missed else "meets its targets"
            console.print(f"aoi {verdict}")
    console.print(
        "\np99 is over streams. wrong counts streams left without their last value."
        f"\nCPU is the sender's share of one core. TCP used {rows[0]['tcp']}."
    )


def _label(figures: dict) -> str:
    """A low age means little if streams were lost on the way."""
    age = _time(figures.get("added_age"), "failed")
    return f"{age} ({figures['wrong']:,})" if figures.get("wrong") else age


def draw(rows: list[dict], path: Path) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row["contenders"]))
    ages = [each.get("added_age") or 0 for row in rows for each in row["contenders"].values()]
    columns = min(len(rows), 4)
    lines = -(-len(rows) // columns)
    width, height = max(1.6 + 2.55 * columns, 5), 0.6 + lines * (0.9 + 0.22 * len(names))
    with plots.figure(path, width, height) as figure:
        panels = figure.subplots(lines, columns, sharey=True, squeeze=False).flatten()
        for panel, row in zip(panels, rows, strict=False):
            panel.set(xscale="log", xlim=(0.005, 50 * max(*ages, 0.1)))
            panel.set_title(f"{row['case']}\n{_link(row)}", size=9)
            panel.set_xticks(_TICKS, map(format_time, _TICKS), size=8)
            panel.minorticks_off()
            panel.set_yticks(range(len(names)), [_NAMES.get(name, name) for name in names])
            panel.set_ylim(len(names) - 0.4, -0.6)
            panel.grid(False, axis="y")
            for name, figures in row["contenders"].items():
                age, place = figures.get("added_age"), names.index(name)
                panel.barh(place, age or 0, color=_COLOURS.get(name, plots.ORANGE))
                backing = {"color": "white", "pad": 0.5, "linewidth": 0}
                label = {"va": "center", "size": 8, "bbox": backing}
                panel.text(1.2 * max(age or 0, 0.005), place, _label(figures), **label)
            if row["target_age"] is not None:
                panel.axvline(row["target_age"], color="black", linestyle=":", linewidth=1)
        for panel in panels[len(rows) :]:
            panel.set_visible(False)
        dotted = "; dotted is the target" * (rows[0]["target_age"] is not None)
        brackets = "in brackets, streams left without their last value"
        caption = f"added age (log scale): shorter is fresher{dotted}\n{brackets}"
        figure.supxlabel(caption, size=9)
