"""The NATS sink. docs/nats.md describes it.

nats-py is an extra, so the modules that need it are imported once it is known to be there.
"""

from importlib.util import find_spec

from aoi_service.connectors import Connector, Node
from aoi_service.connectors.nats.url import Target, parse_target
from aoi_service.errors import InputError


class Nats(Connector):
    def check(self) -> None:
        self._url = f"{self.kind}:{self.target}"
        check_url(self._url)

    async def sink(self, node: Node) -> None:
        await drain(self._url, node)


def check_url(url: str) -> Target:
    """Raises InputError unless `url` can be used as a sink."""
    target = parse_target(url)
    if find_spec("nats") is None:
        raise InputError("the NATS sink needs its extra: pip install 'aoi-service[nats]'")
    return target


async def drain(url: str, node: Node) -> None:
    """Keeps each stream of `node` in the bucket, until cancelled."""
    target = check_url(url)
    from aoi_service.connectors.nats.sink import Sink

    await Sink(target, node).run()
