import base64
import json
import re

import msgpack
import pytest

from aoi_service.observe.page import files
from aoi_service.observe.page.state import State
from aoi_service.observe.page.values import PREVIEW, WHOLE, describe
from aoi_service.observe.views import view_of
from tests.ends import both_ends, deliver

JPEG = b"\xff\xd8\xff" + bytes(range(256)) * 200


def described(value, limit):
    return json.loads("".join(describe(msgpack.packb(value), limit)))


@pytest.mark.parametrize(
    ("value", "kind", "text"),
    [
        ({"x": float("nan")}, "json", '{"x": "NaN"}'),
        (None, "json", "null"),
        ("", "text", ""),
        ("é" * 200, "text", "é" * PREVIEW),
        (b"<svg/>", "text", "<svg/>"),
        (b"\xff\x00", "bytes", "ff 00"),
        ([0.5] * 1000, "large", None),
        (JPEG, "jpeg", None),
    ],
    ids=lambda each: str(each)[:10],
)
def test_a_preview_is_short_whatever_the_value(value, kind, text):
    preview = described(value, PREVIEW)
    assert (preview["kind"], preview.get("text")) == (kind, text)
    assert not preview.get("base64")


def test_a_picture_is_whole_and_a_long_text_says_that_it_was_cut():
    assert base64.b64decode(described(JPEG, WHOLE)["base64"], validate=True) == JPEG
    assert [described("x" * size, WHOLE)["cut"] for size in (WHOLE, WHOLE + 1)] == [False, True]
    assert [described([0.5] * size, WHOLE)["kind"] for size in (1000, 10_000)] == ["json", "large"]


@pytest.mark.parametrize("end", [0, 1])
async def test_the_state_has_only_the_streams_that_changed(end):
    async with both_ends() as ends:
        await deliver(ends[0], {f"tank/{index}": 0 for index in range(120)})
        state = State(view_of(ends[end]))
        first = json.loads("".join(state.render(-1e9)))
        await deliver(ends[0], {"tank/7": 1, "tank/110": 1})
        second = json.loads("".join(state.render(first["now"])))
    assert len(first["streams"]) == second["count"] == 120
    assert sorted(row[0] for row in second["streams"]) == ["tank/110", "tank/7"]
    assert [(each["id"], each["up"]) for each in second["senders"]] == [
        (second["streams"][0][2], True)
    ]


def test_the_page_names_nothing_but_its_own_files():
    served = {path: "".join(response.body) for path, response in files.responses().items()}
    named = {"/", *(f"/{path}" for path in re.findall(r'(?:href|src)="(.*?)"', served["/"]))}
    for text in served.values():
        named |= {f"/page/{name}" for name in re.findall(r'from "(?:\./)?(.*?)"', text)}
    assert named == served.keys()
