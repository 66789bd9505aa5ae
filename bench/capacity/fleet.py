"""One receiver with 100,000 streams, each updated once in 10 s, while Prometheus scrapes it."""

import json
import os
import random
import socket
import struct
import sys
import time
import urllib.request
from itertools import count
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import psutil

from aoi_service.net.keyfile import load_key
from aoi_service.protocol.wire import frames
from bench.capacity import load
from bench.capacity.rehearsal import Rehearsal
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemon, Daemons, free_port, wait_until

_SENDERS, _STREAMS, _RATE = 10_000, 100_000, 10_000
"""And updates a second. Each has a packet of its own, which is the dearest way."""
_WARM_UP, _UNSCRAPED, _SCRAPED = 21.0, 15.0, 60.0
"""Seconds. After the first, every stream has a name and a base at the receiver."""
_SCRAPE_INTERVAL = 15.0
"""Seconds, as in deploy/prometheus."""
_PLACEHOLDER = "robot-#####"
_SO_TIMESTAMPNS = 35


class Fleet:
    """Every sender sends the frames of one rehearsed sender, under its own name and keys."""

    def __init__(self, daemons: Daemons, receiver: Daemon, senders: int, seconds: float) -> None:
        # A fixed window sends no pairs. They would add one heartbeat to 64 packets, once settled.
        hertz = _RATE / senders
        rehearsal = Rehearsal(_PLACEHOLDER, _STREAMS // senders, at_once=1, hertz=hertz, window=1)
        (heartbeat, _), *script = rehearsal.take(int(hertz * (seconds + 5)))[0]
        self._script = [(frames.decode_stamp(body), body, answered) for body, answered in script]
        self._sock = load.dial(load.port_of(receiver.url))
        key = load_key(daemons.folder / "key")
        self._senders = []
        for index in range(senders):
            connection = load.connect(self._sock, key, agreed=2)
            self._senders.append((connection, time.monotonic(), b"robot-%05d" % index))
            load.exchange(self._sock, [(connection.seal(heartbeat), True)])
            time.sleep(max(self._senders[0][1] + index / 950 - time.monotonic(), 0))
        random.Random(0).shuffle(self._senders)
        self._turns = count()
        # The kernel stamps each ACK, so that our own lateness in reading it does not count.
        self._sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._sock.setblocking(False)

    def _next(self) -> load.Packet:
        lap, index = divmod(next(self._turns), len(self._senders))
        (_, uncertainty, quiet, at), body, answered = self._script[lap]
        connection, opened, name = self._senders[index]
        stamp = frames.encode_stamp(time.monotonic() - opened, uncertainty, quiet * (not answered))
        return connection.seal(stamp + body[at:].replace(_PLACEHOLDER.encode(), name)), answered

    def run(self, seconds: float) -> np.ndarray:
        """Rows of (Unix time sent, ACK delay). The delay is infinite if no ACK came.

        Packets leave at random times, as from independent senders.
        """
        waiting, done = {}, []
        due, rng = time.monotonic(), random.Random(0)
        for turn in range(int(seconds * _RATE)):
            due += rng.expovariate(_RATE)
            if (early := due - time.monotonic()) > 0:
                time.sleep(early)
            packet, answered = self._next()
            if answered:
                waiting[packet[2:14]] = time.time()
            self._sock.send(packet)
            if not turn % 32:
                self._collect(waiting, done)
        time.sleep(0.1)
        self._collect(waiting, done)
        return np.array(done + [(when, np.inf) for when in waiting.values()])

    def _collect(self, waiting: dict, done: list) -> None:
        while True:
            try:
                ack, control, *_ = self._sock.recvmsg(1200, 64)
            except BlockingIOError:
                return
            seconds, nanoseconds = struct.unpack("ll", control[0][2])
            if when := waiting.pop(ack[2:14], None):
                done.append((when, seconds + nanoseconds / 1e9 - when))


class _Prometheus:
    def __init__(self, daemons: Daemons, target: Daemon) -> None:
        targets = [{"targets": [target.http.partition("//")[2]]}]
        config = {
            "global": {"scrape_interval": f"{_SCRAPE_INTERVAL:.0f}s"},
            "scrape_configs": [{"job_name": "aoi", "static_configs": targets}],
        }
        (daemons.folder / "prometheus.yml").write_text(json.dumps(config))
        self._address = f"127.0.0.1:{free_port()}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
        flags.append(f"--web.listen-address={self._address}")
        self.daemon = daemons.start(*flags, prefix=("nice", "prometheus"))
        wait_until(lambda: "ready to receive" in self.daemon.log, "Prometheus")

    def _ask(self, query: str) -> dict:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url = f"http://{self._address}/api/v1/query?{urlencode({'query': query})}"
        with opener.open(url) as response:
            results = json.load(response)["data"]["result"]
        if not results:
            sys.exit(f"bench.capacity: Prometheus has no {query}: is the machine overloaded?")
        return results[0]

    def value(self, query: str) -> float:
        return float(self._ask(query)["value"][1])

    def history(self, metric: str) -> np.ndarray:
        return np.array(self._ask(f"{metric}[5m]")["values"], dtype=float)


def _watch(fleet: Fleet, pid: int, seconds: float) -> tuple[np.ndarray, float]:
    """The ACKs, and the receiver's CPU for each second's worth of updates."""
    before = cpu_time(pid)
    acks = fleet.run(seconds)
    return acks, (cpu_time(pid) - before) / seconds


def measure(daemons: Daemons) -> dict[str, float]:
    flags = ("--key-file", "key", "--sink", "none", "--metrics", "brief")
    receiver = daemons.receive(*flags, http=True)
    process = psutil.Process(receiver.process.pid)
    empty = process.memory_info().rss
    # By default a sleep may last 50 µs longer, which would bunch the packets and flatter us.
    Path("/proc/self/timerslack_ns").write_text("1")

    # The fleet and Prometheus stand for other hosts, so they keep off the receiver's core.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(process.pid, cores[:1])
    os.sched_setaffinity(0, cores[1:] or cores)
    try:
        fleet = Fleet(daemons, receiver, _SENDERS, 2 * _WARM_UP + _UNSCRAPED + _SCRAPED)
        filling = fleet.run(_WARM_UP)
        _, alone = _watch(fleet, process.pid, _UNSCRAPED)
        prometheus = _Prometheus(daemons, receiver)
        fleet.run(_WARM_UP)  # Prometheus takes a few seconds to begin.
        wakes = process.num_ctx_switches().voluntary
        acks, share = _watch(fleet, process.pid, _SCRAPED)
        wakes = process.num_ctx_switches().voluntary - wakes
    finally:
        os.sched_setaffinity(0, cores)
    sent, delays = acks[np.isfinite(acks[:, 1])].T
    scrapes = prometheus.history("scrape_duration_seconds")
    scraped = np.any([(at <= sent) & (sent <= at + took) for at, took in scrapes], axis=0)
    return {
        "streams": prometheus.value("count(aoi_age_seconds)"),
        "updates_per_second": _SCRAPED * _RATE / np.ptp(sent),
        "mean_age_seconds": prometheus.value("avg(irate(aoi_age_integral_total[1m]))"),
        "dropped": prometheus.value("sum(aoi_dropped_total)"),
        "unanswered": len(acks) - len(delays),
        "share_of_a_core": share,
        "share_of_a_core_unscraped": alone,
        "packets_per_wake": _SCRAPED * _RATE / wakes,
        "resident_bytes": process.memory_info().rss,
        "bytes_per_stream": (process.memory_info().rss - empty) / _STREAMS,
        "ack_p99_in_scrapes_seconds": np.quantile(delays[scraped], 0.99, method="higher"),
        "ack_p99_between_seconds": np.quantile(delays[~scraped], 0.99, method="higher"),
        "ack_worst_in_scrapes_seconds": delays[scraped].max(),
        "ack_worst_between_seconds": delays[~scraped].max(),
        "ack_worst_while_filling_seconds": filling[np.isfinite(filling[:, 1]), 1].max(),
        "scrape_seconds": np.median(scrapes[:, 1]),
        "scrapes_failed": (prometheus.history("up")[:, 1] == 0).sum(),
        "series": prometheus.value("scrape_samples_scraped"),
        "prometheus_resident_bytes": psutil.Process(prometheus.daemon.process.pid)
        .memory_info()
        .rss,
        "bytes_in_per_second": prometheus.value("irate(aoi_received_bytes_total[1m])"),
        "bytes_out_per_second": prometheus.value("irate(aoi_sent_bytes_total[1m])"),
    }
