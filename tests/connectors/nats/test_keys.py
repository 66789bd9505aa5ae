import random
import re
from itertools import product
from pathlib import Path

from nats.js.kv import VALID_KEY_RE

from aoi_service.connectors.nats.keys import key_of


def name_of(key):
    levels = (level.encode() if level != "=" else b"" for level in key.split("."))
    unescape = re.compile(rb"=([0-9A-F]{2})").sub
    return b"/".join(unescape(lambda m: bytes.fromhex(m[1].decode()), x) for x in levels).decode()


def names():
    """Every short mix of what the rule treats specially, and then any Unicode."""
    yield from ("".join(each) for n in range(1, 5) for each in product("/.=*> 2E\n", repeat=n))
    draw = random.Random(1)
    ranges = (0, 0x80), (0x2E, 0x30), (0x80, 0xD800), (0xE000, 0x110000)
    for _ in range(2000):
        length = draw.randint(1, 30)
        yield "".join(chr(draw.randrange(*draw.choice(ranges))) for _ in range(length))


def test_a_key_is_valid_has_no_wildcard_and_gives_its_name_back():
    for name in names():
        key = key_of(name)
        assert VALID_KEY_RE.fullmatch(key)
        assert all(key.split("."))
        assert name_of(key) == name


def test_the_documented_keys():
    page = (Path(__file__).parents[3] / "docs/nats.md").read_text()
    table = page.partition("| Stream | Key |")[2].partition("\n\n")[0]
    rows = dict(re.findall(r"^\| `(.*?)` \| `(.*?)` \|", table, re.MULTILINE))
    assert rows["robot-7/level"] == "robot-7.level"
    assert {name: key_of(name) for name in rows} == rows
