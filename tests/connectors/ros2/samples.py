"""Prints each named message, as ROS serialises it with every text and sequence filled, and its
fields' names. It runs under ROS's Python."""

import json
import re
import sys
from importlib import import_module

from rclpy.serialization import serialize_message

_ITEMS = {"string": "abcde", "float": 1.5, "double": 1.5, "octet": b"\1"}


def make(kind):
    package, *_, name = kind.split("/")
    message = getattr(import_module(f"{package}.msg"), name)()
    for field, inner in message.get_fields_and_field_types().items():
        if listed := re.fullmatch(r"sequence<(.*)>", inner):
            item = make(listed[1]) if "/" in listed[1] else _ITEMS.get(listed[1], 1)
            setattr(message, field, [item] * 3)
        elif "/" in inner or inner in _ITEMS:
            setattr(message, field, make(inner) if "/" in inner else _ITEMS[inner])
    return message


for each in map(make, sys.argv[1:]):
    print(json.dumps([serialize_message(each).hex(), list(each.get_fields_and_field_types())]))
