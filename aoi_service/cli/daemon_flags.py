"""The flags that `aoi send` and `aoi receive` share. Each is None when not given."""

from typing import Annotated

from typer import Option

Http = Annotated[
    str | None,
    Option("--http", metavar="HOST:PORT", help="Serve the live page, metrics and values here."),
]
HttpTokenFile = Annotated[
    str | None,
    Option(
        "--http-token-file",
        metavar="FILE",
        help="Holds the bearer token that values over HTTP need beyond loopback.",
    ),
]
Metrics = Annotated[
    str | None,
    Option(
        "--metrics",
        metavar="full|brief",
        help="Give Prometheus 25 series for each stream (default), or the 5 that matter most.",
    ),
]
Clock = Annotated[
    str | None,
    Option(
        "--clock",
        metavar="estimated|synced",
        help="Estimate the offset between the hosts' clocks (default), or trust PTP or GPS.",
    ),
]
Queue = Annotated[
    list[str] | None,
    Option(
        "--queue",
        metavar="PATTERN",
        help="Every value that it publishes in these streams arrives, in order. May be repeated.",
    ),
]
Expire = Annotated[
    list[str] | None,
    Option(
        "--expire",
        metavar="PATTERN=T",
        help="A value that it publishes in these streams arrives within T or never, as in "
        "'cmd/*=500ms'. May be repeated.",
    ),
]
Config = Annotated[
    str | None,
    Option(
        "--config",
        metavar="FILE",
        help="TOML with the flags' names as keys. Flags beat AOI_* variables, which beat it.",
    ),
]
