import logging

import pytest

from bench.harness.nats import Nats

_QUICK = {
    "brokers.reconnect.RETRY": 0.02,
    "brokers.holds.FIRST_HOLD": 0.02,
    "nats.sink.TICK": 0.02,
    "nats.sink.LOOK": 0.1,
}


@pytest.fixture(autouse=True)
def quick_timers(monkeypatch, caplog):
    for name, seconds in _QUICK.items():
        monkeypatch.setattr(f"aoi_service.connectors.{name}", seconds)
    caplog.set_level(logging.INFO)
    yield
    others = [r for r in caplog.get_records("call") if r.name.startswith(("asyncio", "nats"))]
    assert not others


@pytest.fixture
def node(program, tmp_path):
    with Nats(program, tmp_path) as node:
        yield node
