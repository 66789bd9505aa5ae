"""It takes the agent's place where there is no ROS, and prints what it is told to publish.

In the role `talker` it has publishers, and otherwise subscribers. /goal has one message, and /tick
never stops.
"""

import itertools
import os
import select
import socket
import sys

sys.path.insert(0, sys.argv[3])
from agent import pipe

link = socket.socket(fileno=int(sys.argv[4]))
talks = os.environ["ROLE"] == "talker"
endpoints = [("std_msgs/msg/String", "", True, False, b"")]
sides = (endpoints, []) if talks else ([], endpoints)
keys = {}


def say(topic, number):
    data = b"\0\1\0\0%d" % number
    link.sendall(pipe.pack("message", keys[topic], pipe.clock(), data, b""))


link.sendall(pipe.pack("ready", int(sys.argv[5])))
link.sendall(pipe.pack("graph", {"/goal": sides, "/tick": sides}, {}, []))
numbers = itertools.count()
while True:
    if not select.select([link], [], [], 0.05)[0]:
        if len(keys) == 2:
            say("/goal" if (number := next(numbers)) == 10 else "/tick", number)
        continue
    if not (head := link.recv(pipe.LENGTH.size, socket.MSG_WAITALL)):
        break
    verb, key, *_ = pipe.unpack(link.recv(*pipe.LENGTH.unpack(head), socket.MSG_WAITALL))
    if verb == "publish":
        print("published", key[1], flush=True)
    elif verb == "subscribe":
        keys[key[1]] = key
