"""Lists the benchmarks, or runs one: python -m bench [NAME [ARGUMENT...]]"""

import runpy
import sys

QUESTIONS = {
    "state": "How fresh is a whole vehicle's state, beside Mosquitto and Zenoh?",
    "commands": "How soon do commands and transfers arrive, beside state?",
    "moving": "How fresh is it on links whose rate and delay move?",
    "netem": "How fresh is one stream across real netem, beside other tools?",
    "links": "How near does one stream come to the best fixed setting?",
    "sharing": "What happens when a link changes, or others use it too?",
    "online_rule": "What does each change to the paper's rule cost and buy?",
    "several_links": "What does a second link gain?",
    "state.standby": "How soon does a standby take over, and does a link keep to its budget?",
    "subscribers": "How many subscribers can a receiver feed, and do they recover behind NAT?",
    "capacity": "How much CPU and memory do the daemons need, and how soon do they recover?",
    "restart": "Does the state file survive SIGKILL and a full disk, and at what cost?",
    "verdicts": "Does a hub say why each of twenty senders is stale, soon and steadily?",
    "page": "What does the live page cost?",
    "mqtt.one_way": "Do two bridged brokers agree again after each fault?",
    "mqtt.both_ways": "Does a bridge in both directions deliver each message once?",
    "mavlink": "Does a stock ground station work over a slow link, and safely when it is cut?",
    "ros2": "How fresh are a rover's ROS 2 topics through the bridge, beside plain DDS?",
    "mqtt.commands": "Do queued events and commands cross a bridge once, despite an outage?",
    "mqtt.transfer": "Is a queued transfer as fast as Mosquitto at QoS 1?",
    "nats.cluster": "Does a NATS bucket stay right when receivers and nodes fail?",
    "nats.cost": "How much CPU does the NATS sink need?",
}


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] in ("-h", "--help"):
        print("usage: python -m bench NAME [ARGUMENT...]\n")
        print(*(f"  {name:16}{question}" for name, question in QUESTIONS.items()), sep="\n")
    elif (name := sys.argv.pop(1)) in QUESTIONS:
        runpy.run_module(f"bench.{name}", run_name="__main__", alter_sys=True)
    else:
        print(f"bench: {name!r} is no benchmark: 'python -m bench' lists them", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
