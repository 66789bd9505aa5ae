import pytest

from tests.connectors.ros2.world import End, World

KIND = "std_srvs/srv/Trigger"


@pytest.fixture
def ends():
    world = World()
    base, *robots = End(world), End(world, "*"), End(world, "*")
    for robot in robots:
        robot.has("services", "/reset", KIND)
        robot.has("services", "/node/get_parameters", KIND)
    world.run(2)
    return world, base, robots


def call(base):
    base.says("/reset", 7, b"request", verb="serve", report="request")


def test_one_of_two_servers_runs_a_call_and_only_its_caller_is_answered(ends):
    world, base, robots = ends
    other = End(world)
    world.run(2)
    assert base.names("serve") == {"/reset"}
    call(base)
    deadline = world.now + 5
    world.run()
    (robot,) = [each for each in robots if each.commands]
    ((verb, expires, ticket, data),) = robot.commands
    assert (verb, expires, data) == ("call", deadline, b"request")
    robot.says("/reset", ticket, b"response", verb="connect", report="response")
    world.run()
    assert (base.commands, other.commands) == ([("respond", 7, b"response")], [])


def test_an_end_with_its_own_server_gets_no_second(ends):
    _, _, robots = ends
    assert [each.names("serve") for each in robots] == [set(), set()]


def test_a_call_that_comes_again_after_a_restart_is_not_run(ends):
    world, base, robots = ends
    call(base)
    (sent,) = [each for each in world.held.values() if each.queued]
    world.run()
    for robot in robots:
        robot.restart()
        robot.inbox.append(sent)
    world.run()
    assert sum(len(each.commands) for each in robots) == 1


def test_a_service_that_has_gone_is_neither_served_nor_called(ends):
    world, base, robots = ends
    call(base)
    for robot in robots:
        robot.has("services", "/reset")
    world.run()
    assert not base.names("serve")
    assert not any(each.commands for each in robots)
