"""The MQTT bridge. docs/mqtt.md describes it.

mqtt5 is an extra, so the modules that need it are imported once it is known to be there.
"""

from importlib.util import find_spec

from aoi_service.connectors import Connector, Node
from aoi_service.connectors.mqtt.url import Broker, parse_broker
from aoi_service.errors import InputError


class Mqtt(Connector):
    def check(self) -> None:
        self._url = f"{self.kind}:{self.target}"
        check_url(self._url, source=self.role == "source")

    async def source(self, node: Node) -> None:
        await feed(self._url, node)

    async def sink(self, node: Node) -> None:
        await drain(self._url, node)


def check_url(url: str, *, source: bool | None = None) -> Broker:
    """Raises InputError unless `url` can be used as a source, as a sink, or (None) as either."""
    broker = parse_broker(url, source=source)
    if find_spec("mqtt5") is None:
        raise InputError("the MQTT bridge needs its extra: pip install 'aoi-service[mqtt]'")
    return broker


async def feed(url: str, node: Node) -> None:
    """Makes each topic that the URL's filters match a stream of `node`, until cancelled."""
    broker = check_url(url, source=True)
    from aoi_service.connectors.mqtt.source import Source

    await Source(broker, node).run()


async def drain(url: str, node: Node) -> None:
    """Publishes each stream of `node` to the topic of its name, until cancelled."""
    broker = check_url(url, source=False)
    from aoi_service.connectors.mqtt.sink import Sink

    await Sink(broker, node).run()
