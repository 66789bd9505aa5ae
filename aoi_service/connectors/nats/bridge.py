"""The NATS sink. docs/nats.md describes it.

nats-py is an extra, so the modules that need it are imported once it is known to be there.
"""

from importlib.util import find_spec

from aoi_service.connectors.nats.url import Target, parse_target
from aoi_service.errors import InputError
from aoi_service.net.receiver import ReceiverDriver


def check_url(url: str) -> Target:
    """Raises InputError unless `url` can be used as a sink."""
    target = parse_target(url)
    if find_spec("nats") is None:
        raise InputError("the NATS sink needs its extra: pip install 'aoi-service[nats]'")
    return target


async def drain(url: str, driver: ReceiverDriver) -> None:
    """Keeps each stream of `driver` in the bucket, until cancelled."""
    target = check_url(url)
    from aoi_service.connectors.nats.sink import Sink

    await Sink(target, driver).run()
