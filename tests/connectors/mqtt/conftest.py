import logging

import pytest

from bench.harness.brokers import Mosquitto

_QUICK = {
    "brokers.reconnect.RETRY": 0.02,
    "mqtt.sink._HOLD_OFF": 0.1,
    "mqtt.replay.QUIET": 0.05,
    "mqtt.source.TICK": 0.03,
    "mqtt.source.POLL": 0.1,
    "mqtt.sweep.TICK": 0.03,
    "mqtt.status.TICK": 0.03,
    "mqtt.window.OVERDUE": 0.1,
    "brokers.holds.FIRST_HOLD": 0.05,
}


@pytest.fixture(autouse=True)
def quick_timers(monkeypatch, caplog):
    for name, seconds in _QUICK.items():
        monkeypatch.setattr(f"aoi_service.connectors.{name}", seconds)
    caplog.set_level(logging.INFO)
    yield
    assert not [record for record in caplog.get_records("call") if record.name == "asyncio"]


@pytest.fixture
def broker(program, tmp_path):
    with Mosquitto(program, tmp_path) as broker:
        yield broker


@pytest.fixture
def far(program, tmp_path):
    with Mosquitto(program, tmp_path) as broker:
        yield broker


@pytest.fixture
def near(broker):
    return broker
