"""The MQTT bridge. docs/mqtt.md describes it.

mqtt5 is an extra, so the modules that need it are imported once it is known to be there.
"""

from importlib.util import find_spec

from aoi_service.connectors.mqtt.url import Broker, parse_broker
from aoi_service.errors import InputError
from aoi_service.net.outlet import Outlet
from aoi_service.net.reading import ReadingDriver


def check_url(url: str, *, source: bool | None = None) -> Broker:
    """Raises InputError unless `url` can be used as a source, as a sink, or (None) as either."""
    broker = parse_broker(url, source=source)
    if find_spec("mqtt5") is None:
        raise InputError("the MQTT bridge needs its extra: pip install 'aoi-service[mqtt]'")
    return broker


async def feed(url: str, driver: Outlet) -> None:
    """Makes each topic that the URL's filters match a stream of `driver`, until cancelled."""
    broker = check_url(url, source=True)
    from aoi_service.connectors.mqtt.source import Source

    await Source(broker, driver).run()


async def drain(url: str, driver: ReadingDriver) -> None:
    """Publishes each stream of `driver` to the topic of its name, until cancelled."""
    broker = check_url(url, source=False)
    from aoi_service.connectors.mqtt.sink import Sink

    await Sink(broker, driver).run()
