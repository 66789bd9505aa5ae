"""A program written against the released Python API keeps working."""

import re
from pathlib import Path

from bench.harness.daemons import free_port

# The one default that differs from 0.1.0. With one stream, both mean 100 updates a second.
NEW_DEFAULTS = {("Sender.__init__", "max_rate"): "'auto'"}


def broken_calls(name, old, new):
    """Each way in which a call that fitted `old` fails, or means something else, with `new`."""
    if old["kind"] != new["kind"]:
        yield f"{name} is no longer a {old['kind']}"
    now = {each["name"]: (place, each) for place, each in enumerate(new["parameters"])}
    for place, was in enumerate(old["parameters"]):
        argument = was["name"]
        if was["kind"].startswith("VAR_"):
            if was["kind"] not in [each["kind"] for each in new["parameters"][place:]]:
                yield f"{name} lost *{argument}"
            continue
        new_place, each = now.pop(argument, (None, None))
        if each is None or each["kind"] not in (was["kind"], "POSITIONAL_OR_KEYWORD"):
            yield f"{name} lost {argument}"
        elif was["kind"] != "KEYWORD_ONLY" and new_place != place:
            yield f"{name} moved {argument}"
        elif was["default"] and each["default"] not in (
            was["default"],
            NEW_DEFAULTS.get((name, argument), was["default"]),
        ):
            yield f"{name} changed the default of {argument}"
    for argument, (_, each) in now.items():
        if each["default"] is None and not each["kind"].startswith("VAR_"):
            yield f"{name} requires {argument}"


def test_names_signatures_and_error_classes(released, current):
    old, new = released.ask("signatures.py"), current.ask("signatures.py")
    # Were both the same package, every test in this folder would pass whatever changed.
    assert Path(old["file"]) == released.source / "aoi_service/__init__.py"
    assert Path(new["file"]) == current.tree / "aoi_service/__init__.py"
    assert {"Sender.publish", "Update.age", "PaperRule.__init__"} <= old["members"].keys()
    assert old["members"].keys() - new["members"].keys() == set()
    assert set(old["bases"]) - set(new["bases"]) == set()
    assert [
        fault
        for name, member in old["members"].items()
        for fault in broken_calls(name, member, new["members"][name])
    ] == []


def test_the_released_examples_run(released, current, daemons):
    pages = released.page("README.md") + released.page("docs/python.md")
    examples = re.findall(r"```python\n(.*?)```", pages, re.DOTALL)
    assert len(examples) == {"0.1.0": 4, "0.2.0": 5}[released.number]
    code = "\n".join(examples).replace("7400", str(free_port()))
    program = daemons.run("-c", code, **current.options() | {"prefix": current.python})
    assert program.wait() == 0, program.log
    assert "value=[52.1, 4.3]" in program.output
    assert "pose {'x': 1.5" in program.output
