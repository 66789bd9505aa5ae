"""Twenty vehicles publish ten values a second, while one key is added and one revoked."""

import asyncio
import contextlib
import time

from aoi_service import Sender
from aoi_service.net.keyfile import create_key
from bench.harness.daemons import Daemon, Daemons

_VEHICLES, _VALUES, _PERIOD = 20, 60, 0.1
_CHANGE_AT = 20
"""The value before which the keys change."""


async def _drive(daemons: Daemons, hub: Daemon) -> None:
    keys = daemons.folder / "keys"
    async with contextlib.AsyncExitStack() as stack:

        async def vehicle(number: int) -> Sender:
            return await stack.enter_async_context(Sender(hub.url, key_file=keys / f"{number}.key"))

        fleet = [await vehicle(number) for number in range(_VEHICLES)]
        for number, sender in enumerate(fleet):
            sender.publish(str(number), -1)
            await sender.flush()
        for value in range(_VALUES):
            if value == _CHANGE_AT:
                create_key(keys / f"{_VEHICLES}.key")
                (keys / "0.key").unlink()
                fleet.append(await vehicle(_VEHICLES))
            for number, sender in enumerate(fleet):
                sender.publish(str(number), value)
            await asyncio.sleep(_PERIOD)


def measure(daemons: Daemons) -> dict[str, float]:
    (daemons.folder / "keys").mkdir()
    for number in range(_VEHICLES):
        create_key(daemons.folder / f"keys/{number}.key")
    hub = daemons.receive("--key-dir", "keys")
    asyncio.run(_drive(daemons, hub))
    time.sleep(_PERIOD)
    got: list[set[int]] = [set() for _ in range(_VEHICLES + 1)]
    for update in hub.updates():
        got[int(update["stream"])].add(update["value"])
    revoked, *others, added = got
    return {
        "updates_of_the_others": len(others) * _VALUES,
        "missed_by_the_others": sum(len(set(range(_VALUES)) - each) for each in others),
        "revoked_within_seconds": (max(revoked) + 1 - _CHANGE_AT) * _PERIOD,
        "added_within_seconds": (min(added) + 1 - _CHANGE_AT) * _PERIOD,
    }
