"""Plays one fault of a tunnel on the kernel's own TCP, and prints the seconds until it is overcome.

Run it in a network namespace of its own: `tunnel.py SCENE NUMBER`. A TUN device hands each packet
back with its addresses swapped, so both ends live in this one process.
"""

import asyncio
import contextlib
import fcntl
import math
import os
import random
import struct
import subprocess
import sys
import time

from aoi_service import Receiver, Sender, Subscriber
from tests.ends import eventually

TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001
NEAR, FAR = "10.77.0.1", "10.77.0.2"
URL = f"tcp://{FAR}:7400"
DELAY = 0.01  # seconds, each way
PATIENCE = 20  # seconds
LARGE = random.Random(0).randbytes(20_000)


class Tunnel:
    def __init__(self):
        self.largest = math.inf
        self.stalled_until = 0.0
        self._device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(self._device, TUNSETIFF, struct.pack("16sH22x", b"tunnel", IFF_TUN_NO_PI))
        script = f"link set lo up\naddress add {NEAR}/24 dev tunnel\nlink set tunnel up\n"
        subprocess.run(["ip", "-batch", "-"], input=script, text=True, check=True)
        self._packets = asyncio.Queue()
        asyncio.get_running_loop().add_reader(self._device, self._take)
        self._carrier = asyncio.create_task(self._carry())

    def _take(self):
        packet = os.read(self._device, 65536)
        if packet[0] >> 4 == 4 and len(packet) <= self.largest:
            swapped = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
            self._packets.put_nowait((max(time.monotonic(), self.stalled_until) + DELAY, swapped))

    async def _carry(self):
        while True:
            due, packet = await self._packets.get()
            await asyncio.sleep(due - time.monotonic())
            os.write(self._device, packet)


async def main(scene, number):
    """A scene is `narrow` or `stall`, then `-sender` or `-subscriber`. `number` is the largest
    packet in bytes, or the stall in seconds."""
    tunnel, (fault, role) = Tunnel(), scene.split("-")
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        receiver = await enter(Receiver(f"tcp://{NEAR}:7400", insecure=True, share="*"))
        if role == "sender":
            writer, reader = await enter(Sender(URL)), receiver
        else:
            writer, reader = receiver, await enter(Subscriber(URL, "*"))

        async def tick():
            while True:
                writer.publish("clock", time.monotonic())
                await asyncio.sleep(0.2)

        def shows(moment):
            return (clock := reader.latest("clock")) and clock.value > moment

        stack.callback(asyncio.create_task(tick()).cancel)
        began = time.monotonic()
        await eventually(lambda: shows(began + 0.5), PATIENCE)
        if fault == "narrow":
            tunnel.largest, began = number, time.monotonic()
            writer.publish("large", LARGE)
            await eventually(lambda: reader.latest("large"), PATIENCE)
        else:
            began = tunnel.stalled_until = time.monotonic() + number
        # What was already on its way does not count.
        moment = max(began, time.monotonic()) + 0.2
        await eventually(lambda: shows(moment), PATIENCE)
        print(f"{time.monotonic() - began:.2f}")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], float(sys.argv[2])))
