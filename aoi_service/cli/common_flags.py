"""Flags of `aoi send`, `aoi receive` and `aoi subscribe` alike. Each is None when not given."""

from typing import Annotated

from typer import Option

Sink = Annotated[
    list[str] | None,
    Option(
        "--sink",
        metavar="SINK",
        help="stdout (default, JSON lines), none, record:FILE, mqtt://HOST:PORT or "
        "nats://HOST:PORT/BUCKET. May be repeated.",
    ),
]
Bridge = Annotated[
    list[str] | None,
    Option(
        "--bridge",
        metavar="KIND:TARGET",
        help="mavlink:ENDPOINT, such as mavlink:udpout:127.0.0.1:14550; ros2:PATTERN,…, such as "
        "ros2:/odom,/tf; or an installed connector that both publishes and reads. May be repeated.",
    ),
]
StripPrefix = Annotated[
    str | None,
    Option(
        "--strip-prefix",
        metavar="TEXT",
        help="Comes off each name before a sink gets it.",
    ),
]
KeyFile = Annotated[
    str | None, Option("--key-file", metavar="FILE", help="A key from 'aoi keygen'.")
]
Dscp = Annotated[
    str | None,
    Option(
        "--dscp",
        metavar="N|NAME",
        help="Mark packets for routers that can put them first: 0 to 63, or EF, AF41 and so on.",
    ),
]
