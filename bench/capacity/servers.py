"""The receivers that ours is compared with: `python -m bench.capacity.servers NAME PORT`.

Each decodes the value and keeps the newest. It prints a line when it is ready.
"""

import asyncio
import sys

import msgpack
import uvloop
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

FLOOR_CIPHER = ChaCha20Poly1305(bytes(32))
latest = {}


class Echo(asyncio.DatagramProtocol):
    """The floor: open, decode, encode, seal and answer, with no checks and no accounting."""

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:
        self._send = transport.sendto

    def datagram_received(self, packet: bytes, origin: tuple) -> None:
        nonce = packet[:12]
        stream, seq, latest[stream] = msgpack.unpackb(FLOOR_CIPHER.decrypt(nonce, packet[12:], b""))
        self._send(nonce + FLOOR_CIPHER.encrypt(nonce, msgpack.packb([seq]), b""), origin)


async def floor(port: int) -> None:
    await asyncio.get_running_loop().create_datagram_endpoint(Echo, ("127.0.0.1", port))
    print(flush=True)
    await asyncio.Event().wait()


async def coap(port: int) -> None:
    import aiocoap
    import aiocoap.resource

    class Pose(aiocoap.resource.Resource):
        async def render_put(self, request: aiocoap.Message) -> aiocoap.Message:
            latest["pose"] = msgpack.unpackb(request.payload)
            return aiocoap.Message(code=aiocoap.CHANGED)

    site = aiocoap.resource.Site()
    site.add_resource(["pose"], Pose())
    await aiocoap.Context.create_server_context(site, ("127.0.0.1", port), transports=["udp6"])
    print(flush=True)
    await asyncio.Event().wait()


def subscriber(port: int) -> None:
    """It also prints a line for an empty message, which marks the end of a round."""
    from paho.mqtt.client import CallbackAPIVersion, Client, MQTTMessage

    def take(_client: Client, _data: None, message: MQTTMessage) -> None:
        if message.payload:
            latest[message.topic] = msgpack.unpackb(message.payload)
        else:
            print(flush=True)

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("pose", qos=1)
    client.on_subscribe = lambda *_: print(flush=True)
    client.on_message = take
    client.connect_async("127.0.0.1", port)
    client.loop_forever(retry_first_connection=True)


if __name__ == "__main__":
    name, port = sys.argv[1], int(sys.argv[2])
    if name == "subscriber":
        subscriber(port)
    else:
        uvloop.run({"floor": floor, "coap": coap}[name](port))
