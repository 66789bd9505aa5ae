"""Writes the dashboards: python deploy/grafana/generate.py [FOLDER]

It needs grafana-foundation-sdk, which is in the dev extra.
"""

import sys
from pathlib import Path
from string import ascii_uppercase

from grafana_foundation_sdk.builders import dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.builders.common import ReduceDataOptions, VizLegendOptions
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import LegendDisplayMode, LegendPlacement
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

# Provisioning fills in no ${DS_...} input, but it does fill in a variable.
SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")

AGE = "stream:aoi_age_seconds:min"
LINK = "stream:aoi_link_up:max"
FRESHEST = "and on (job, instance, stream) instance_stream:aoi_age_seconds:freshest"
AT_RECEIVERS = 'and on (job, instance) aoi_info{role="receiver"}'
# Grafana's own escaping misses double quotes and spoils single ones, and none of its formats
# escapes both quotes and backslashes. Between backticks, PromQL needs no escapes.
THIS = "{stream=`${stream:raw}`}"
MATCHING = "{stream=~`${match:raw}`}"
SENDER_ONLY = "Only the sender knows this, so it is empty unless Prometheus scrapes the sender."
FULL_ONLY = "It is empty for a daemon with --metrics brief."
MEAN_AGE = "rate(aoi_age_integral_total[$__rate_interval])"

UP_OR_DOWN = model.ValueMap(
    options={
        "0": model.ValueMappingResult(text="down", color="red"),
        "1": model.ValueMappingResult(text="up", color="green"),
    }
)


VERDICTS = {
    "ok": ("healthy", "green"),
    "unknown": ("unknown", "text"),
    "left": ("left", "text"),
    "source_slow": ("slow source", "yellow"),
    "link_down": ("a link is down", "yellow"),
    "budget": ("budget spent", "orange"),
    "link_full": ("link full", "orange"),
    "loss": ("heavy loss", "orange"),
    "source_silent": ("source silent", "red"),
    "down": ("not heard", "red"),
}
"""Best first, so that a state's place is its severity."""


def rate(series):
    return f"rate({series}[$__rate_interval])"


def freshest(expr):
    """`expr` for the freshest copy of this stream, as one line across a move."""
    return f"max({expr} {FRESHEST}{THIS})"


def at_sender(expr):
    """`expr` for the senders of this stream."""
    senders = f'aoi_age_seconds{THIS} and on (job, instance) aoi_info{{role="sender"}}'
    return f"{expr} and on (job, instance) ({senders})"


def query(index, expr):
    return prometheus.Dataquery().ref_id(ascii_uppercase[index]).datasource(SOURCE).expr(expr)


def base(panel, title, description, span, height):
    return panel.title(title).description(description).datasource(SOURCE).span(span).height(height)


def graph(title, unit, description, lines, span=8):
    legend = VizLegendOptions().show_legend(True).display_mode(LegendDisplayMode.LIST)
    panel = base(timeseries.Panel(), title, description, span, 8).unit(unit).min(0)
    for index, (label, expr) in enumerate(lines.items()):
        panel.with_target(query(index, expr).legend_format(label).range())
    return panel.legend(legend.placement(LegendPlacement.BOTTOM))


def number(title, unit, description, expr):
    plain = dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("text")
    panel = base(stat.Panel(), title, description, 6, 4).unit(unit).color_scheme(plain)
    panel.reduce_options(ReduceDataOptions().calcs(["lastNotNull"]))
    return panel.with_target(query(0, expr).instant())


def settings(**values):
    return [model.DynamicConfigValue(id_val=key, value=value) for key, value in values.items()]


def stalest_table():
    columns = [
        ("Age", AGE, settings(unit="s")),
        ("Mean age", f"{MEAN_AGE} {FRESHEST}", settings(unit="s")),
        ("Updates/s", f"{rate('aoi_updates_total')} {FRESHEST}", settings(decimals=2)),
        ("Link", LINK, settings(mappings=[UP_OR_DOWN])),
    ]
    return ranked_table("Stalest streams", columns)


def busiest_table():
    columns = [
        ("Bytes/s", f"{rate('aoi_stream_bytes_total')} {FRESHEST}", settings(unit="Bps")),
        ("Updates/s", f"{rate('aoi_updates_total')} {FRESHEST}", settings(decimals=2)),
        ("Mean age", f"{MEAN_AGE} {FRESHEST}", settings(unit="s")),
    ]
    return ranked_table("Busiest streams", columns)


def ranked_table(heading, columns):
    """The streams that are greatest in the first column."""
    panel = base(table.Panel(), heading, "Each name leads to its own dashboard.", 12, 16)
    chosen = f"topk($rows, max by (stream) ({columns[0][1]}) and on (stream) {AGE}{MATCHING})"
    url = "/d/aoi-stream?var-stream=${__value.raw:percentencode}&${datasource:queryparam}"
    link = {"title": "Open this stream", "url": url + "&${__url_time_range}"}
    panel = with_columns(panel, "stream", chosen, columns)
    return panel.override_by_name("Stream", settings(links=[link]))


def with_columns(panel, label, chosen, columns):
    """A row for each value of `label` that is `chosen`, greatest first in the first column."""
    panel.show_header(True)
    names = {label: label.title()}
    for index, (title, expr, looks) in enumerate(columns):
        column = query(index, f"max by ({label}) ({expr}) and on ({label}) {chosen}")
        panel.with_target(column.instant().format(PromQueryFormat.TABLE))
        panel.override_by_name(title, looks)
        names[f"Value #{ascii_uppercase[index]}"] = title
    for step, options in {
        "merge": {},
        "organize": {"excludeByName": {"Time": True}, "renameByName": names},
        "sortBy": {"sort": [{"field": columns[0][0], "desc": True}]},
    }.items():
        panel.with_transformation(model.DataTransformerConfig(id_val=step, options=options))
    return panel


def senders_table():
    """A sender that has moved is down at its old receiver, so its best verdict counts."""
    ranks = (f'{rank} * aoi_origin_state{{state="{state}"}}' for rank, state in enumerate(VERDICTS))
    severity = f"min by (sender) (({' or '.join(ranks)}) {AT_RECEIVERS})"
    results = {
        str(rank): model.ValueMappingResult(text=text, color=color)
        for rank, (text, color) in enumerate(VERDICTS.values())
    }
    coloured = {"custom.cellOptions": {"type": "color-text"}}
    figures = [
        ("Age from source", "source_age_seconds", "s"),
        ("Age from link", "link_age_seconds", "s"),
        ("Round trip", "rtt_seconds", "s"),
        ("Loss", "loss_ratio", "percentunit"),
        ("Link rate", "rate_bytes_per_second", "Bps"),
    ]
    columns = [
        ("Verdict", severity, settings(mappings=[model.ValueMap(options=results)], **coloured)),
        *(
            (title, f"min by (sender) (aoi_origin_{name} {AT_RECEIVERS})", settings(unit=unit))
            for title, name, unit in figures
        ),
    ]
    about = "Worst first, as the receivers see them. The live page names what fills a link."
    panel = base(table.Panel(), "Senders", about, 16, 12)
    return with_columns(panel, "sender", f"topk($rows, {severity})", columns)


def board(name, variables, panels):
    built = (
        dashboard.Dashboard(f"aoi {name}")
        .uid(f"aoi-{name}")
        .tags(["aoi"])
        .time("now-15m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(dashboard.DashboardLink("aoi").type(model.DashboardLinkType.DASHBOARDS).tags(["aoi"]))
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
    )
    for variable in variables:
        built.with_variable(variable.id(variable.build().name))
    for index, panel in enumerate(panels, 1):
        built.with_panel(panel.id(index))
    return built.build()


def text_box(name, label, default):
    current = model.VariableOption(text=default, value=default)
    return dashboard.TextBoxVariable(name).label(label).default_value(default).current(current)


def fleet_traffic():
    traffic = f"max by (stream) ({rate('aoi_stream_bytes_total' + MATCHING)} {FRESHEST})"
    return [
        busiest_table(),
        graph(
            "Bytes by stream",
            "Bps",
            "The ten busiest at each moment, without the packets around their updates.",
            {"{{stream}}": f"topk(10, {traffic})"},
            span=12,
        ).height(16),
        graph(
            "Weighted mean age",
            "s",
            "At each receiver, over all its streams that were updated in their link's last minute.",
            {"{{instance}}": f"aoi_weighted_mean_age_seconds {AT_RECEIVERS}"},
            span=12,
        ),
        graph(
            "Bytes by receiver",
            "Bps",
            "Whole packets, without IP headers.",
            {
                "into {{instance}}": f"{rate('aoi_received_bytes_total')} {AT_RECEIVERS}",
                "out of {{instance}}": f"{rate('aoi_sent_bytes_total')} {AT_RECEIVERS}",
            },
            span=12,
        ),
    ]


def queues():
    about = "Values wait where they were published, so Prometheus must scrape the senders too."
    lost = rate('aoi_dropped_total{reason=~"expired|queue_full|gap"}')
    return [
        graph("Waiting values", "short", about, {"{{instance}} {{queue}}": "aoi_queue_values"}),
        graph(
            "Oldest waiting value",
            "s",
            about,
            {"{{instance}} {{queue}}": "aoi_queue_oldest_seconds"},
        ),
        graph(
            "Values not delivered",
            "ops",
            "State skips to its newest value by design. The others are queued or have an expiry.",
            {
                "skipped": f"sum({rate('aoi_skipped_total')})",
                "{{reason}}": f"sum by (reason) ({lost})",
            },
        ),
    ]


def links(panels):
    """For senders with several links. Each of `panels` is a title, a unit and a series."""
    about = "For each link of the senders that have several, if Prometheus scrapes them."
    return [graph(title, unit, about, {"{{instance}} {{link}}": e}) for title, unit, e in panels]


def fleet():
    means = f"{rate('aoi_age_integral_total' + MATCHING)} {FRESHEST}"
    panels = [
        number("Streams", "short", "Each counts once.", f"count({AGE}{MATCHING})"),
        number("Stalest", "s", "The greatest age now.", f"max({AGE}{MATCHING})"),
        number("Silent", "short", "Streams with no link.", f"sum({LINK}{MATCHING} == bool 0)"),
        number("Receivers", "short", "Those that answer.", 'count(aoi_info{role="receiver"})'),
        senders_table(),
        graph(
            "Senders by verdict",
            "short",
            "At all receivers together.",
            {"{{state}}": f"sum by (state) (aoi_origins {AT_RECEIVERS}) > 0"},
        ).height(12),
        stalest_table(),
        graph(
            "Mean age across streams",
            "s",
            "From each stream's exact mean age, whatever the scrape interval.",
            {"worst": f"max({means})", "median": f"quantile(0.5, {means})"},
            span=12,
        ).height(16),
        *fleet_traffic(),
        graph(
            "Updates by receiver",
            "ops",
            "Accepted updates, of all streams.",
            {"{{instance}}": f"sum by (instance) ({rate('aoi_updates_total')} {AT_RECEIVERS})"},
        ),
        graph(
            "Dropped",
            "ops",
            "At both ends, by reason. Empty when nothing is dropped.",
            {"{{reason}}": f"sum by (reason) ({rate('aoi_dropped_total')}) > 0"},
        ),
        graph(
            "Receiver CPU",
            "percentunit",
            "A receiver uses one core. Add another well before this reaches 100%.",
            {"{{instance}}": f"{rate('process_cpu_seconds_total')} {AT_RECEIVERS}"},
        ),
        *queues(),
        *links(
            [
                ("Links up", "short", "aoi_sender_link_up"),
                ("Bytes by link", "Bps", rate("aoi_sender_link_sent_bytes_total")),
                ("Budget left", "decbytes", "aoi_sender_link_budget_left_bytes"),
            ]
        ),
    ]
    variables = [text_box("match", "Streams (regex)", ".*"), text_box("rows", "Rows", "50")]
    return board("fleet", variables, panels)


def stream_traffic():
    sent = rate("aoi_sent_bytes_total")
    # Packets that never queue say little about the link's rate.
    link_rate = f"(aoi_link_rate_bytes_per_second <= 4 * {sent})"
    link_use = f'label_replace({sent}, "line", "sent", "", "")'
    link_use += f' or label_replace({link_rate}, "line", "link rate", "", "")'
    return [
        graph(
            "Bytes",
            "Bps",
            "This stream's updates, without the packets around them.",
            {"accepted": freshest(rate("aoi_stream_bytes_total" + THIS))},
            span=12,
        ),
        graph(
            "Link use",
            "Bps",
            f"All streams. The estimated rate shows while a quarter of it is used. {SENDER_ONLY}",
            {"{{line}}, {{instance}}": at_sender(f"({link_use})")},
            span=12,
        ),
    ]


def stream():
    def of(name):
        return rate(name + THIS)

    def latest(name):
        return freshest(name + THIS)

    peaks = "aoi_peak_age_seconds"
    lost = rate('aoi_dropped_total{reason="lost"}')
    panels = [
        number("Age now", "s", "At the last scrape.", AGE + THIS),
        number(
            "Mean age", "s", "Over the last few scrapes.", freshest(of("aoi_age_integral_total"))
        ),
        number(
            "Cost", "s", f"Over about a minute. {FULL_ONLY}", latest("aoi_average_cost_seconds")
        ),
        number("Link", "none", "Whether the sender is heard.", LINK + THIS).mappings([UP_OR_DOWN]),
        graph(
            "Age",
            "s",
            "The mean is exact. A peak is the age just before an update, and needs --metrics full.",
            {
                "mean": freshest(of("aoi_age_integral_total")),
                "now": AGE + THIS,
                "mean peak": freshest(f"{of(peaks + '_sum')} / {of(peaks + '_count')}"),
                "99% of peaks": freshest(f"histogram_quantile(0.99, {of(peaks + '_bucket')})"),
            },
            span=16,
        ),
        graph(
            "Cost",
            "s",
            f"Mean age, plus C times the updates a second: what aoi minimises. {FULL_ONLY}",
            {"cost": latest("aoi_average_cost_seconds")},
        ),
        graph(
            "Rate",
            "ops",
            "Updates a second.",
            {
                "accepted": freshest(of("aoi_updates_total")),
                "sent by {{instance}}": at_sender(of("aoi_updates_total")),
                "skipped by {{instance}}": of("aoi_stream_skipped_total"),
            },
        ),
        graph(
            "Threshold",
            "s",
            f"The least spacing in force, and the waiting rule's γ alone. {SENDER_ONLY}",
            {
                "spacing at {{instance}}": at_sender("aoi_threshold_seconds"),
                "γ at {{instance}}": at_sender("aoi_rule_threshold_seconds"),
            },
        ),
        graph(
            "Window",
            "short",
            f"In packets. {SENDER_ONLY}",
            {"{{instance}}": at_sender("aoi_window")},
        ),
        graph("Round trip", "s", SENDER_ONLY, {"{{instance}}": at_sender("aoi_rtt_seconds")}),
        graph("Lost packets", "pps", SENDER_ONLY, {"{{instance}}": at_sender(lost)}),
        graph(
            "Clock uncertainty",
            "s",
            f"The most by which the clocks' offset can falsify the ages above. {FULL_ONLY}",
            {"bound": latest("aoi_clock_uncertainty_seconds")},
        ),
        *stream_traffic(),
        graph(
            "Waiting values",
            "short",
            f"In each queue of this stream's sender. {SENDER_ONLY}",
            {"{{instance}} {{queue}}": at_sender("aoi_queue_values")},
            span=12,
        ),
        graph(
            "Oldest waiting value",
            "s",
            f"In each queue of this stream's sender. {SENDER_ONLY}",
            {"{{instance}} {{queue}}": at_sender("aoi_queue_oldest_seconds")},
            span=12,
        ),
        *links(
            [
                ("Delivered first", "percentunit", at_sender("aoi_sender_link_first_ratio")),
                ("Round trip by link", "s", at_sender("aoi_sender_link_rtt_seconds")),
                ("Loss by link", "percentunit", at_sender("aoi_sender_link_loss_ratio")),
            ]
        ),
    ]
    variable = (
        dashboard.QueryVariable("stream")
        .label("Stream")
        .datasource(SOURCE)
        .query(f"label_values({AGE}, stream)")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )
    return board("stream", [variable], panels)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("dashboards")
    for each in (fleet(), stream()):
        text = JSONEncoder(sort_keys=True, indent=2).encode(each)
        (folder / f"{each.uid}.json").write_text(text + "\n")
