"""Fuzzes what the brokers' sinks read from others: a stream's MQTT metadata, and a NATS greeting.

    python -m tests.fuzz.brokers -max_total_time=600

It needs atheris. Any error stops it, as does an input that takes 2 s, or metadata that is taken
but cannot be written as a packet with only allowed text.
"""

import sys
import tempfile
from pathlib import Path

import atheris
import msgpack
from mqtt5 import PublishPacket

with atheris.instrument_imports(include=["aoi_service.connectors", "aoi_service.net.address"]):
    from aoi_service.connectors.mqtt.meta import read_meta
    from aoi_service.connectors.mqtt.topics import UNSENDABLE
    from aoi_service.connectors.nats.nodes import nodes_in

SAMPLES = [
    msgpack.packb({0: 1, 1: 2, 2: True, 3: 60, 4: [["a/#"], 7], 10: [1, 2], 11: True}),
    msgpack.packb({5: 1, 6: "text/plain", 7: "a/b", 8: b"id", 9: [["k", "v"], ["a", "b\n"]]}),
    b'INFO {"connect_urls":["192.0.2.1:4222","[::1]:1","node.test:4222"]}\r\n',
]


def run_one(data):
    assert all(host and 0 < port < 1 << 16 for host, port in nodes_in(data))
    if meta := read_meta(data):
        packet = PublishPacket("t", b"", message_expiry_interval=meta.expiry, **meta.properties)
        packet.write()
        texts = [packet.content_type, packet.response_topic, *map("".join, packet.user_properties)]
        assert not UNSENDABLE.search("".join(filter(None, texts)))


def main():
    corpus = Path(tempfile.mkdtemp(prefix="aoi-fuzz-brokers-"))
    for index, sample in enumerate(SAMPLES):
        (corpus / f"sample-{index}").write_bytes(sample)
    flags = [f"-artifact_prefix={corpus}/", "-max_len=4096", "-timeout=2"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, *sys.argv[1:]], run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
