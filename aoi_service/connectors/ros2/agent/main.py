"""The agent's life: it starts a node, and obeys the socket that it was given until that closes."""

import os
import queue
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from . import pipe
from .interfaces import MissingTypeError

_LOOK = 0.1
"""Seconds between looks at the graph."""

_LOOKING = 0.05
"""The most of its time that looking may take. A graph of 400 topics takes 11 ms."""

_BACKLOG = 64
"""Commands that were read and not yet obeyed. Past that the daemon waits, and skips old values."""

_EXIT = 2.0
"""Seconds for which it may outlive the daemon."""


def main(descriptor: str, domain: str, run: str) -> None:
    with socket.socket(fileno=int(descriptor)) as link, suppress(ConnectionError):
        link.setblocking(True)
        _live(link, domain, run)


def _live(link: socket.socket, domain: str, run: str) -> None:
    def tell(*report: object) -> None:
        link.sendall(pipe.pack(*report))

    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions

        from .graph import NODE
    except Exception as error:  # A library that was built for another Python may raise anything.
        return tell("absent", str(error).partition("\n")[0])
    try:
        number = int(domain) if domain else None
        rclpy.init(args=[], domain_id=number, signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node(NODE + run, enable_rosout=False, start_parameter_services=False)
    except Exception as error:
        return tell("failed", str(error))
    try:
        _serve(node, link, tell)
    finally:
        node.destroy_node()  # Others then see it go at once.
        rclpy.shutdown()
    return None


def _serve(ros: Any, link: socket.socket, tell: Any) -> None:
    from .graph import Graph
    from .node import Node

    node, graph = Node(ros, tell), Graph(ros)
    commands: queue.Queue[tuple[Any, ...]] = queue.Queue(_BACKLOG)
    threading.Thread(target=_read, args=(link, commands, node.guard), daemon=True).start()
    tell("ready", ros.context.get_domain_id())
    look_at = 0.0
    while True:
        if (began := pipe.clock()) >= look_at:
            spent = time.thread_time()
            with _reporting(tell, "read its graph"):
                if graph.look():
                    tell("graph", graph.topics, graph.services, graph.bridges)
                node.send_calls()
            look_at = began + max(_LOOK, (time.thread_time() - spent) / _LOOKING)
        with _reporting(tell, "take a message"):
            node.wait(look_at - pipe.clock())
        for _ in range(commands.qsize()):
            if not (command := commands.get()):
                return
            verb, key, *details = command
            with _reporting(tell, f"{verb} {key[1]}"):
                getattr(node, verb)(key, *details)


@contextmanager
def _reporting(tell: Any, action: str) -> Iterator[None]:
    """Other topics carry on. If the daemon has gone, telling it raises ConnectionError."""
    try:
        yield
    except MissingTypeError as error:
        tell("problem", str(error))
    except Exception as error:
        tell("problem", f"ROS cannot {action}: {error}")


def _read(link: socket.socket, commands: "queue.Queue[tuple[Any, ...]]", guard: Any) -> None:
    """An empty command means that the daemon has gone."""

    def hand_over(command: tuple[Any, ...]) -> None:
        commands.put(command)
        with suppress(Exception):  # The node may have noticed first, and destroyed the guard.
            guard.trigger()

    with suppress(OSError), link.makefile("rb") as file:
        while len(head := file.read(pipe.LENGTH.size)) == pipe.LENGTH.size:
            (size,) = pipe.LENGTH.unpack(head)
            if len(data := file.read(size)) < size:
                break
            hand_over(pipe.unpack(data))
    deadline = threading.Timer(_EXIT, os._exit, [0])
    deadline.daemon = True
    deadline.start()
    hand_over(())
