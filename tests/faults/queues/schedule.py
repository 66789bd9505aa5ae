"""One schedule: a sender, a hub and subscribers publish and read through some seconds of faults.

The links then heal, and every value must have been handed over or reported.
"""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

from aoi_service import limits
from aoi_service.errors import QueueFullError
from aoi_service.lab.simulator.network import Answer, Clock, Host, Network
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.bond.options import LinkOptions
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sharing.own import OwnStreams
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.queued.queue import Ticket
from aoi_service.protocol.streams.queued.readers import Delivery
from aoi_service.protocol.wire.segments import Record
from aoi_service.values import encode_value
from tests.faults import readers
from tests.faults.queues.audit import audit
from tests.faults.queues.ends import Reading, Subscriber
from tests.faults.queues.ledger import Ledger, Run, Value
from tests.faults.way import Way

_QUEUES = ("event/*", "command/*", "mixed/*", "own/*")
_SENT = ("event/a", "event/b", "command/a", "command/b", "mixed/event", "mixed/command")
_LATEST, _OWN = ("setpoint", "state"), ("own/event", "own/command")
_EXPIRING = ("command/*", "*/command", "setpoint")
_POLICIES = [Pacing()] * 5 + [Pacing.of(window=1), Pacing.of(max_rate=20, no_compress=True)]

_RECOVERY = 30.0
"""Seconds from the end of the faults until all has settled, at the most."""


class QueueSchedule(Network):
    key = Key(bytes(range(32)))

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        rng = self.rng
        self.ledger, self.hub = Ledger(), readers.Hub(self)
        self.room = rng.choice([limits.MAX_QUEUE_VALUES] * 3 + [2])
        self.synced, self.twins = rng.random() < 0.3, rng.random() < 0.2
        self.pacing = rng.choice(_POLICIES)
        expiries = {each: rng.choice([0.05, 0.3, 1.0, 3.0]) for each in _EXPIRING}
        self.guarantees = Guarantees.of(_QUEUES, expiries)
        self.options = [LinkOptions(tcp=rng.random() < 0.2)]
        for _ in range(rng.choice([0] * 6 + [1] * 3 + [2])):
            self.options.append(rng.choice([LinkOptions()] * 3 + [LinkOptions(standby=True)]))
        self.ways = [Way(rng) for _ in range(2 * len(self.options))]
        self.subscribers_ways = [
            [(Way(rng), Way(rng)) for _ in range(rng.choice([1, 1, 1, 2]))]
            for _ in range(rng.choice([0] * 4 + [1] * 5 + [2]))
        ]
        self.all_ways = self.ways + [w for s in self.subscribers_ways for pair in s for w in pair]
        for way in self.all_ways:
            way.delay = 10 ** rng.uniform(-2.3, -0.7)
        self.stalled: dict[object, float] = {}
        self.hubs: list[Reading] = []
        self.restart_hub()
        self.senders: list[tuple[Host, Run]] = []
        self.restart_sender()
        self.subscribers = [[Subscriber(self, n)] for n in range(len(self.subscribers_ways))]
        faults: list[Callable[[], None]] = [self.degrade] * 4 + [self.outage, self.heal] * 2
        faults += [self.move, self.shrink, self.stall, self.step_wall_clock, self.step_clock]
        faults += [self.restart_sender, self.kill_hub, self.restart_hub, self.restart_subscriber]
        # Most schedules are brief and cheap. Their faults strike while values are on their way.
        bursts, names = rng.choice([1] * 30 + [2] * 9 + [6]), _SENT * 2 + _LATEST + _OWN
        self.trouble, few = 0.7 + 0.5 * bursts, rng.sample(names, 1 + bursts)
        for _ in range(bursts):
            start = rng.uniform(0.1, self.trouble - 0.4)
            for _ in range(rng.randint(2, 6)):
                self.at(start + 0.4 * rng.random() ** 4, self.publish, rng.choice(few))
            for _ in range(rng.randint(1, 3)):
                self.at(start + rng.uniform(-0.1, 0.4) * rng.random() ** 2, rng.choice(faults))

    @property
    def sender(self) -> Host:
        return self.senders[-1][0]

    def carry(self, direction: int, packet: bytes) -> list[tuple[float, bytes]]:
        return self.ways[direction].carry(self.time, packet)

    def arrive(self, packet: bytes, answer: Answer | None = None, link: int = 0) -> bytes | None:
        reply = super().arrive(packet, answer, link)
        self.hub.arm()
        return reply

    def deliver(self, stream: Stream, packet: bytes) -> None:
        self.hubs[-1].changed(stream)

    def feeding(self, packet: bytes) -> object:
        """The hub, if the one that is running sent that to a subscriber."""
        number = int.from_bytes(packet[2:10])
        return self.receiver and number in self.receiver.fanout.feeds and self.hubs[-1]

    def any_clock(self) -> Clock:
        rng = self.rng
        return Clock(rng.uniform(0, 1e6), rng.uniform(-1e-4, 1e-4), rng.choice([0, 0, 0.1, -1e5]))

    def meta_of(self, number: int) -> bytes:
        return b"meta" * (number % 5 // 3)

    def publish(self, name: str) -> None:
        rng, values = self.rng, self.ledger.values
        if name in _OWN and not (self.receiver and self.subscribers):
            return
        core, now = (self.own, self.now) if name in _OWN else (self.sender.core, self.sender.now)
        filler = rng.choice([0] * 60 + [200, 200, 400, 1500])
        packed, age = (
            encode_value([len(values), rng.randbytes(filler) + bytes(filler)]),
            rng.choice([0.0] * 7 + [0.2]),
        )
        queue, expiry = core.assignments.of(name)
        publisher = self.hubs[-1] if name in _OWN else self.senders[-1][1]
        value = Value(
            len(values), name, packed, self.time - age, expiry and expiry.seconds, publisher, queue
        )
        if queue is None:
            core.publish(now, name, packed, now - age)
        else:
            record = Record(name, 0, now - age, packed, self.meta_of(value.number), expiry)
            value.ticket = Ticket()
            try:
                core.enqueue(now, queue, record, value.ticket)
            except QueueFullError:
                assert self.room < 100, "a queue is full that has room"
                return
        values[packed] = value
        self.sender.arm()
        self.hub.arm()

    def degrade(self) -> None:
        fault = self.rng.choice(["loss", "loss", "duplication", "reordering", "corruption"])
        level = self.rng.uniform(0, 3 if fault == "reordering" else 0.7)
        setattr(self.rng.choice(self.all_ways), fault, level)

    def outage(self) -> None:
        for way in self.rng.sample(self.all_ways, self.rng.randint(1, len(self.all_ways))):
            way.loss = 1.0

    def heal(self) -> None:
        for way in self.all_ways:
            way.heal()

    def shrink(self) -> None:
        if not self.options[link := self.rng.randrange(len(self.options))].tcp:
            self.ways[2 * link].largest = self.rng.uniform(400, 1200)

    def move(self) -> None:
        self.sender.address += 1
        for runs in self.subscribers:
            runs[-1].rebind()

    def stall(self) -> None:
        end = self.rng.choice(["hub", *range(len(self.subscribers))])
        self.stalled[end] = self.time + self.rng.uniform(0, 3)

    def step_wall_clock(self) -> None:
        ends = [self, self.sender, *(runs[-1] for runs in self.subscribers)]
        self.rng.choice(ends).clock.wall_error += self.rng.choice([-1e4, -0.2, 0.2, 1e4])

    def step_clock(self) -> None:
        """The steady clock of an end that only receives leaps ahead."""
        end = self.rng.choice([runs[-1] for runs in self.subscribers] or [self])
        end.clock.offset += self.rng.choice([0.01, 0.5, 5.0])

    def restart_sender(self) -> None:
        if self.senders:
            if self.rng.random() < 0.5:
                self.sender.stop()
            self.sender.alive = False
        options = {"key": self.key, "synced": self.synced, "guarantees": self.guarantees}
        host = Host(self, self.pacing, clock=self.any_clock(), links=self.options, **options)
        self.senders.append((host, run := Run("sender")))
        host.core.queues.losses.log, host.turnaround = run.log, 0.0
        host.arm()

    def kill_hub(self) -> None:
        self.receiver = None
        if self.hubs:
            self.hubs[-1].alive = False

    def restart_hub(self) -> None:
        self.kill_hub()
        self.clock = self.any_clock()
        options = {"synced": self.synced, "wall": self.clock.wall, "random": self.rng.randbytes}
        core = self.receiver = ReceiverCore([self.key], share=["*"], **options)
        parts = core.fanout.id, core.store, core.fanout, core.readers, self.guarantees
        self.own = OwnStreams(self.now, *parts)
        self.hubs.append(hub := Reading(self, "hub", core, self.clock))

        def note(delivery: Delivery, offer: Any = core.readers.offer) -> None:
            hub.arrivals[delivery.record.packed] = self.time, delivery.record.seq
            offer(delivery)

        core.readers.offer = note

    def restart_subscriber(self) -> None:
        if self.subscribers:
            runs = self.subscribers[number := self.rng.randrange(len(self.subscribers))]
            if self.rng.random() < 0.5:
                runs[-1].stop()
            runs[-1].alive = runs[-1].run.alive = False
            runs.append(Subscriber(self, number))

    def unsettled(self) -> str | None:
        assert self.receiver is not None
        publishers = [self.senders[-1][1]]
        # The hub may wait for a subscriber that has gone, until its time is up.
        if all(len(runs) == 1 for runs in self.subscribers):
            publishers.append(self.hubs[-1])
        for value in self.ledger.values.values():
            if value.ticket and value.publisher in publishers and not value.ticket.settled:
                return f"a value of {value.name} has no fate"
        for runs in self.subscribers:
            if self.hubs[-1] not in runs[-1].hubs:
                return "a subscriber has no data"
        live = {runs[-1].core.links[0].dialing.greeting.sender for runs in self.subscribers}
        for feed in self.receiver.fanout.feeds.values():
            owes = any(len(q) or q.told < q.lost for q in feed.link.queues.queues.values())
            if owes and feed.subscription.hello.sender in live:
                return "a subscriber is owed values"
        for (_, sender), backlog in self.receiver.fanout.backlogs._all.items():
            if sender in live and backlog.is_replaced:
                return "a subscriber is taken for its twin's last run"
        for run in (self.hubs[-1], *(runs[-1].run for runs in self.subscribers)):
            if run.reader or run.busy:
                return "a reader has values to take"
        return None

    def settle(self) -> None:
        deadline = self.time + _RECOVERY
        while problem := self.unsettled():
            assert self.time < deadline, problem
            self.advance(self.time + 0.25)

    def play(self) -> None:
        with patch.object(limits, "MAX_QUEUE_VALUES", self.room):
            self.advance(self.trouble)
            self.heal()
            if self.receiver is None:
                self.restart_hub()
            if len(self.options) > 1 and self.rng.random() < 0.3:
                self.ways[2 * self.rng.randrange(len(self.options))].loss = 1.0  # For good.
            self.settle()
            self.lapse()
        audit(self)

    def lapse(self) -> None:
        """What the hub still keeps for subscribers that have gone must be counted in the end."""
        assert self.receiver is not None
        for _ in range(2):
            self.clock.offset += limits.MAX_AWAY + 60
            self.receiver.expire(self.now)
        waiting = self.receiver.fanout.backlogs.read(self.now)
        assert not any(each.values or each.bytes for each in waiting), "values are kept for ever"
