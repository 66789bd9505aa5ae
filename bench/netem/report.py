"""The results as Markdown tables and a chart."""

from pathlib import Path

from aoi_service.lab import plots
from aoi_service.units import format_time
from bench.harness.tables import milliseconds, show, show_header
from bench.netem.peers import AOI

_TABLES = {"age": "Mean age, ms", "p99_age": "99th percentile, ms"}


def print_tables(rows: list[dict]) -> None:
    show_header("Link", "netem", "Ping when idle: mean, loss")
    for row in rows:
        pings = (f"{format_time(ping['mean_rtt'])}, {ping['loss']:.0%}" for ping in row["ping"])
        show(row["link"], row["qdisc"], "; ".join(pings))
    for figure, title in _TABLES.items():
        print()
        show_header(title, *(row["link"] for row in rows))
        ages = [row[figure] for row in rows]
        for name in ages[0]:
            show(name, *(milliseconds(each[name]) for each in ages))
        if "online" in ages[0] and (rivals := ages[0].keys() - AOI):
            ratios = (each["online"] / min(each[name] for name in rivals) for each in ages)
            show("online over the freshest rival", *ratios)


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
