"""Routers in virtual time, around a hub that holds each stream's last value. There is no ROS."""

import itertools
import math
from fnmatch import fnmatchcase

from aoi_service.connectors.ros2 import cdr
from aoi_service.connectors.ros2.router import Router
from aoi_service.connectors.ros2.sides import Endpoint, Graph, Value
from aoi_service.connectors.ros2.target import parse_target
from aoi_service.values import check_name, decode_value, encode_value

TF, TEXT, TWIST = "tf2_msgs/msg/TFMessage", "std_msgs/msg/String", "geometry_msgs/msg/Twist"
HEADER = {"stamp": {"sec": 1, "nanosec": 2}, "frame_id": b"map"}
ZERO = {"x": 0.0, "y": 0.0, "z": 0.0}

_runs = itertools.count(1)


def text(words):
    return cdr.encode(TEXT, {"data": words.encode()})


def transforms(*children):
    pose = {"translation": ZERO | {"x": 1.5}, "rotation": ZERO | {"w": 1.0}}
    items = [{"header": HEADER, "child_frame_id": c.encode(), "transform": pose} for c in children]
    return cdr.encode(TF, {"transforms": items})


def children(data):
    return [each["child_frame_id"].decode() for each in cdr.decode(TF, data, 10**6)["transforms"]]


class World:
    def __init__(self):
        self.now, self.ends, self.held, self._pending = 0.0, [], {}, []

    def put(self, writer, value):
        self.held[value.stream] = value
        self._pending.append((writer, value))

    def run(self, seconds=1.0):
        for _ in range(round(seconds / 0.25)):
            self.now += 0.25
            pending, self._pending = self._pending, []
            for end in self.ends:
                end.inbox += [value for writer, value in pending if writer is not end]
                end.turn()


class End:
    """It stands for a daemon, and for the ROS graph beside it."""

    def __init__(self, world, patterns="", prefix="", queue=(), expire=()):
        self.world, self.prefix, self.name = world, prefix, f"end{len(world.ends)}"
        self._target, self._queue, self._expire = parse_target(patterns), queue, expire
        self.graph = Graph({}, {}, {})
        self.is_cut_off = False
        self.warnings, self.published, self.commands = set(), [], []
        self.samples, self._replays = {}, []
        """The last message of each publisher with an id. A new subscription is given those."""
        world.ends.append(self)
        self.restart()

    def restart(self):
        """As after a crash."""
        self.entities, self.latched, self.terms = {}, {}, {}
        self.inbox = [each for each in self.world.held.values() if not each.queued]
        self.run = f"{next(_runs):x}"
        self.router = Router(self, self, self._target, self.name, self.run, self.world.now)
        self.router.saw(self.graph, self.world.now)

    def turn(self):
        while self.inbox and not self.is_cut_off:
            if (value := self.inbox.pop(0)).stream.startswith(self.prefix):
                short = value._replace(stream=value.stream[len(self.prefix) :])
                self.router.arrived(short, self.world.now)
        self.router.flush()
        self.router.advance(self.world.now)
        replays, self._replays = self._replays, []
        for (topic, publisher), data in list(self.samples.items()):
            if topic in replays:
                self.says(topic, data, publisher)

    def has(self, table, name, *endpoints):
        """Sets a name's publishers, subscribers or service."""
        entries = {key: each for key, each in getattr(self.graph, table).items() if key != name}
        if endpoints:
            found = [each if isinstance(each, Endpoint) else Endpoint(each) for each in endpoints]
            entries[name] = endpoints[0] if table == "services" else found
        self.graph = self.graph._replace(**{table: entries})
        self.router.saw(self.graph, self.world.now)

    def names(self, verb):
        return {details[0] for (made, _), details in self.entities.items() if made == verb}

    def says(self, name, *details, verb="subscribe", report="message"):
        """As the agent does, if it has an entity of that name."""
        if report == "message" and len(details) == 1:
            details = *details, b""
        elif report == "message":
            self.samples[name, details[1]] = details[0]
        for (made, key), (found, *_) in list(self.entities.items()):
            if (made, found) == (verb, name):
                self.router.heard(report, key, self.world.now, *details, now=self.world.now)

    def heard(self, topic):
        return [data for name, data, _ in self.published if name == topic]

    def late_joiner(self, topic):
        return [data for (name, data) in self.latched.values() if name == topic]

    def send(self, verb, key, *details):
        opposites = {"unadvertise": "advertise", "unsubscribe": "subscribe"}
        opposites |= {"unserve": "serve", "disconnect": "connect"}
        if verb in opposites:
            del self.entities[opposites[verb], key]
            self.latched.pop(key if verb == "unadvertise" else None, None)
        elif verb in opposites.values():
            assert (verb, key) not in self.entities
            self.entities[verb, key] = details
            self._replays += [details[0]] * (verb == "subscribe")
        elif verb == "publish":
            topic, _, _, is_latched, _ = self.entities["advertise", key]
            self.published.append((topic, details[1], details[0]))
            if is_latched:
                self.latched[key] = topic, details[1]
        else:
            self.commands.append((verb, *details))

    def begin(self, stream, alias, terms):
        check_name(stream)
        queue = "given" if self.is_queued(stream, alias) else terms.queue
        self.terms[stream] = terms._replace(
            queue=queue, expire=2.0 if self.expires(stream, alias) else terms.expire
        )
        return True

    def publish(self, stream, value, born, meta=b""):
        terms, value = self.terms[stream], decode_value(encode_value(value))
        expires = born + (terms.expire or math.inf)
        sent = Value(self.prefix + stream, value, meta, born, 0.0, expires, bool(terms.queue))
        self.world.put(self, sent)

    def remove(self, stream):
        queued = bool(self.terms.pop(stream).queue)
        self.world.put(
            self, Value(self.prefix + stream, None, b"", self.world.now, 0.0, math.inf, queued)
        )
        del self.world.held[self.prefix + stream]

    def is_queued(self, stream, alias):
        return any(fnmatchcase(alias, each) for each in self._queue)

    def expires(self, stream, alias):
        return any(fnmatchcase(alias, each) for each in self._expire)

    def warn(self, words):
        self.warnings.add(words)
