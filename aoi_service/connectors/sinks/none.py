"""The sink `none`, which takes the place of the default."""

import asyncio

from aoi_service.connectors import Connector, Node


class Nowhere(Connector):
    async def sink(self, node: Node) -> None:
        await asyncio.Event().wait()
