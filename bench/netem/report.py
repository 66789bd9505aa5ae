"""The results as a table and a chart."""

from pathlib import Path

from rich.console import Console
from rich.markup import escape
from rich.table import Table

from aoi_service.lab import plots
from aoi_service.units import format_time
from bench.netem.peers import AOI


def print_tables(rows: list[dict]) -> None:
    console = Console(highlight=False)
    for row in rows:
        console.print(f"\n[bold]{row['link']}[/]: {escape(row['qdisc'])}")
        for ping in row["ping"]:
            console.print(f"ping: mean {format_time(ping['mean_rtt'])}, loss {ping['loss']:.0%}")
        table = Table("contender", box=None)
        for title in ("mean age", "× freshest", "p99 age", "updates/s", "bytes/s"):
            table.add_column(title, justify="right")
        for name, age in row["age"].items():
            table.add_row(
                name,
                format_time(age),
                f"{age / min(row['age'].values()):.2f}",
                format_time(row["p99_age"][name]),
                f"{row['updates_per_second'][name]:.1f}",
                f"{row['bytes_per_second'][name]:.0f}",
            )
        console.print(table)


def draw(rows: list[dict], path: Path) -> None:
    with plots.figure(path, width=1.6 + 1.9 * len(rows), height=2.9) as figure:
        panels = figure.subplots(1, len(rows), sharey=True, sharex=True, squeeze=False)[0]
        most = max(age for row in rows for age in row["age"].values())
        for panel, row in zip(panels, rows, strict=True):
            names, ages = list(row["age"]), list(row["age"].values())
            colours = [
                plots.BLUE if name == "online" else plots.SKY if name in AOI else plots.ORANGE
                for name in names
            ]
            labels = ["aoi (default)" if n == "online" else "aoi " * (n in AOI) + n for n in names]
            bars = panel.barh(labels, ages, color=colours, log=True)
            panel.bar_label(bars, [format_time(age) for age in ages], padding=2, fontsize=8)
            panel.set(title=row["link"], xlim=(0.01, 12 * most))
            panel.grid(False, axis="y")
        panels[0].invert_yaxis()
        figure.supxlabel("mean age at the receiver (s, log scale): shorter is fresher", size=9)
