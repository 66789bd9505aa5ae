"""`--queue` and `--expire` between real daemons."""

import subprocess

from bench.harness.daemons import Daemons


def test_commands_go_back_in_order_and_a_restarted_robot_gets_none_again(tmp_path):
    with Daemons(tmp_path) as daemons:
        flags = "--source", "cmd=stdin", "--share", "cmd", "--queue", "cmd", "--expire", "cmd=1h"
        base = daemons.receive(*flags, url="tcp://127.0.0.1:0", stdin=subprocess.PIPE)
        for numbers in range(100), range(100, 103):
            robot = daemons.send(base.url, "--source", "stdin", "--subscribe", "cmd")
            robot.wait_for_log("subscribed")
            base.write("".join(f"{number}\n" for number in numbers))
            robot.wait_for_update(lambda update, last=numbers[-1]: update["value"] == last)
            assert robot.stop() == 0
            assert [update["value"] for update in robot.updates()] == list(numbers)
