"""The results as a chart: a group of bars for each row, with moving links beside steady ones."""

from pathlib import Path

from aoi_service.lab import plots
from bench.state.report import age_label, contenders

_LOOKS = {
    "aoi": ("aoi", plots.BLUE),
    "aoi-tcp": ("aoi over TCP", plots.SKY),
    "zenoh": ("Zenoh", plots.ORANGE),
    "zenoh-tuned": ("Zenoh, tuned", plots.RED),
    "mosquitto": ("MQTT (Mosquitto)", plots.PURPLE),
}
_TICKS = {0.01: "10 ms", 0.1: "100 ms", 1: "1 s", 10: "10 s"}
_LEFT = 0.005
"""Seconds at which the bars begin."""
_BAR = 0.135
"""Inches of height for a bar, and for the gap between groups."""


def draw(rows: list[dict], path: Path) -> None:
    names = [name for name in _LOOKS if name in contenders(rows)]
    kinds = {
        "Recorded and throttled links, and shared air": [row for row in rows if row["moves"]],
        "Steady links": [row for row in rows if not row["moves"]],
    }
    kinds = {title: own for title, own in kinds.items() if own}
    ages = [each.get("added_age") or 0 for row in rows for each in row["contenders"].values()]
    height = 1.4 + max(map(len, kinds.values())) * _BAR * max(len(names) + 1, 3.5)
    with plots.figure(path, 1 + 5 * len(kinds), height) as figure:
        panels, legend = figure.subplots(1, len(kinds), squeeze=False)[0], {}
        for panel, (title, own) in zip(panels, kinds.items(), strict=True):
            panel.set(title=title, xscale="log", xlim=(_LEFT, 12 * max(*ages, 0.1)))
            ticks = {age: text for age, text in _TICKS.items() if age < panel.get_xlim()[1]}
            panel.set_xticks(list(ticks), ticks.values())
            labels = ("\n".join([row["case"], *row["about"].split(" and ")]) for row in own)
            panel.set_yticks(range(len(own)), labels, size=8)
            panel.set_ylim(len(own) - 0.5, -0.5)
            panel.minorticks_off()
            panel.grid(False, axis="y")
            for place, row in enumerate(own):
                legend |= _draw_row(panel, place, row, names)
        order = [
            name for name in (*(_LOOKS[name][0] for name in names), "target") if name in legend
        ]
        figure.legend(map(legend.get, order), order, loc="outside upper center", ncols=4)
        caption = "Added age in ms, on a log scale: shorter is fresher."
        figure.supxlabel(f"{caption}\nIn brackets, streams left without their last value.", size=9)


def _draw_row(panel, place: int, row: dict, names: list[str]) -> dict:
    """Returns what it drew, by its name in the legend."""
    drawn, thick = {}, 1 / (len(names) + 1)
    for index, name in enumerate(names):
        if (figures := row["contenders"].get(name)) is None:
            continue
        label, colour = _LOOKS[name]
        age, middle = figures.get("added_age") or 0, place + (index - (len(names) - 1) / 2) * thick
        drawn[label] = panel.barh(middle, age, thick, color=colour)
        # The figure goes past the target's mark, if that would cross it.
        end, target = max(age, _LEFT), row["target_age"] or 0
        end = target if index == 0 and end < target < 4 * end else end
        weight = "bold" if name == "aoi" else "normal"
        panel.text(1.12 * end, middle, age_label(figures), va="center", size=7.5, weight=weight)
    if row["target_age"] is not None:
        top = place - len(names) / 2 * thick
        span = top - thick / 4, top + thick
        (drawn["target"],) = panel.plot([row["target_age"]] * 2, span, color="black", linewidth=1)
    return drawn
