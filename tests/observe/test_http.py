import asyncio
import contextlib
import json
from urllib.parse import quote

import pytest

from aoi_service.errors import InputError, NetworkError
from aoi_service.net.clock import now
from aoi_service.observe import documents, http, server
from aoi_service.observe.http import serve_http
from aoi_service.observe.views import view_of
from aoi_service.reasons import Reason
from tests.ends import both_ends, deliver, eventually, get, new_receiver

TOKEN = "0123456789abcdef"
OPEN_ROUTES = [
    "/metrics",
    "/v1/streams?values=false",
    "/v1/streams/pose?values=false",
    "/page/state",
]
VALUE_ROUTES = ["/v1/streams", "/v1/streams/", "/v1/streams/pose", "/v1/streams/no", "/v1/events"]
VALUE_ROUTES += ["/page/values?stream=pose", "/page/values?whole=pose"]


@pytest.fixture
async def ends():
    async with both_ends("tcp") as (sender, receiver):
        await deliver(sender, {"pose": "secret"})
        yield sender, receiver


@pytest.fixture
async def url(ends):
    async with serve_http(ends[1], "127.0.0.1:0") as url:
        yield url


@pytest.fixture
async def connect():
    """Opens a raw connection, and sends a GET if given a path."""
    with contextlib.ExitStack() as cleanup:

        async def opened(url, path=None):
            reader, writer = await asyncio.open_connection(url.host, url.port, limit=1 << 21)
            cleanup.callback(writer.close)
            if path:
                writer.write(f"GET {path} HTTP/1.0\r\n\r\n".encode())
            return reader, writer

        yield opened


async def next_event(reader):
    await reader.readuntil(b"data: ")
    return json.loads(await reader.readline())


@pytest.mark.parametrize(("end", "role"), [(0, "sender"), (1, "receiver")])
async def test_either_end_serves_its_streams(ends, end, role, connect):
    name = "robot 7/°C?#%"
    ends[0].publish(name, {"x": b"\xff"}, now() - 50)
    await ends[0].flush()
    async with serve_http(ends[end], "127.0.0.1:0") as url:
        assert (await get(f"{url}/healthz"))[:2] == (200, b"ok\n")
        listing = json.loads((await get(f"{url}/v1/streams")).body)
        assert (listing["role"], listing["count"]) == (role, 2)
        assert [each["stream"] for each in listing["streams"]] == ["pose", name]
        one = json.loads((await get(f"{url}/v1/streams/{quote(name)}")).body)
        assert (one["seq"], one["value"]) == (1, {"x": {"base64": "/w=="}})
        assert 49 < one["age"] < 80

        reader, _ = await connect(url, "/v1/events?stream=pose")
        assert (await next_event(reader))["value"] == "secret"
        await deliver(ends[0], {name: 0, "pose": "next"})
        event = await next_event(reader)
        assert (event["stream"], event["seq"], event["value"]) == ("pose", 2, "next")


async def test_stalest_come_first(ends, url):
    for age in (300, 100, 400, 200):
        ends[0].publish(str(age), 0, now() - age)
    await ends[0].flush()
    listing = json.loads((await get(f"{url}/v1/streams?stalest=3")).body)
    assert [each["stream"] for each in listing["streams"]] == ["400", "300", "200"]
    assert listing["count"] == 5


@pytest.mark.parametrize(
    ("method", "path", "status", "cause"),
    [
        ("GET", "/absent", 404, "/metrics"),
        ("GET", "/page/../files.py", 404, "/metrics"),
        ("GET", "/page/state?since=nan", 400, "since"),
        ("GET", "/v1/streams/absent", 404, "absent"),
        ("GET", "/v1/streams/%ff", 400, "UTF-8"),
        ("GET", "/v1/streams?stalest=-1", 400, "stalest"),
        ("GET", "/v1/streams?values=maybe", 400, "values"),
        ("GET", "/v1/events?streams=pose", 400, "'streams'"),
        ("POST", "/v1/streams/pose", 405, "read-only"),
    ],
)
async def test_a_bad_request_is_told_the_cause(url, method, path, status, cause):
    reply = await get(f"{url}{path}", method)
    assert reply.status == status
    assert cause in json.loads(reply.body)["error"]


@pytest.mark.parametrize(
    ("sent", "status"), [(b"\x16\x03\x01junk", b"400"), (b"GET /" + b"a" * 20_000, b"431")]
)
async def test_what_is_not_http_is_turned_away(url, connect, sent, status):
    reader, writer = await connect(url)
    writer.write(sent)
    assert (await reader.readline()).split()[1] == status


async def test_one_connection_carries_pipelined_requests_after_a_half_close(url, connect):
    reader, writer = await connect(url)
    for line in ("HEAD /v1/events", "GET /metrics", "GET /healthz"):
        writer.write(f"{line} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    writer.write_eof()
    replies = await reader.read()
    assert replies.count(b"HTTP/1.1 200 OK") == 3
    assert replies.endswith(b"\r\n\r\nok\n")


async def assert_only_values_refused(url, status, open_routes=OPEN_ROUTES, **headers):
    for path in VALUE_ROUTES:
        assert (await get(f"{url}{path}", **headers)).status == status
    for path in open_routes:
        reply = await get(f"{url}{path}", **headers)
        assert reply.status == 200
        assert b"pose" in reply.body
        assert b"secret" not in reply.body


async def test_beyond_loopback_there_are_no_values_without_a_token(ends, monkeypatch):
    monkeypatch.setattr(http, "is_loopback", lambda sock: False)
    async with serve_http(ends[1], "127.0.0.1:0") as url:
        await assert_only_values_refused(url, 403)


async def test_a_token_saved_by_windows_guards_the_values(ends, tmp_path):
    (tmp_path / "token").write_bytes(f"{TOKEN}\r\n".encode("utf-16"))
    async with serve_http(ends[1], "127.0.0.1:0", tmp_path / "token") as url:
        for shown in ("", "Bearer ", f"Bearer {TOKEN}0", f"Basic {TOKEN}", "Bearer é"):
            await assert_only_values_refused(url, 401, Authorization=shown)
        reply = await get(f"{url}/v1/streams", Authorization=f"bearer {TOKEN}", Host="aoi.example")
        assert b"secret" in reply.body


async def test_a_rebound_name_gets_no_values(url):
    for host in ("rebound.example:9400", "localhost.rebound.example", "[bad"):
        scraped = [path for path in OPEN_ROUTES if not path.startswith("/page/")]
        await assert_only_values_refused(url, 403, scraped, Host=host)
    for host in ("LOCALHOST:9400", "[::1]:9400"):
        assert b"secret" in (await get(f"{url}/v1/streams", Host=host)).body


@pytest.mark.parametrize("content", [None, b"", b"hunter2", b"hunter2 " * 4, b"\xff" * 20])
async def test_a_bad_token_file_is_refused_unquoted(tmp_path, content):
    if content is not None:
        (tmp_path / "token").write_bytes(content)
    with pytest.raises(InputError, match="token file") as error:
        await serve_http(new_receiver(), "127.0.0.1:0", tmp_path / "token").__aenter__()
    assert "hunter2" not in str(error.value)


async def test_a_bad_or_busy_address_is_one_line(url):
    with pytest.raises(InputError, match="HOST:PORT"):
        await serve_http(new_receiver(), "9400").__aenter__()
    with pytest.raises(NetworkError, match="another port"):
        await serve_http(new_receiver(), f"127.0.0.1:{url.port}").__aenter__()


async def test_idle_clients_make_way_for_a_scrape(ends, url, connect):
    idle = [await connect(url) for _ in range(server.MAX_CLIENTS + 2)]
    assert (await get(f"{url}/metrics")).status == 200
    assert await idle[0][0].read() == b""
    assert ends[1].core.dropped[Reason.HTTP_LIMIT] == 3


async def test_a_client_past_the_limit_is_refused_when_none_is_idle(url, connect, monkeypatch):
    monkeypatch.setattr(server, "MAX_CLIENTS", 1)
    await next_event((await connect(url, "/v1/events"))[0])
    reader, _ = await connect(url)
    assert b"503" in await reader.readline()


async def test_feeds_leave_room_for_metrics_and_free_their_places(ends, url, connect):
    feeds = [await connect(url, "/v1/events") for _ in range(server.MAX_FEEDS)]
    for reader, _ in feeds:
        await next_event(reader)
    assert (await get(f"{url}/v1/events")).status == 503
    assert b'{reason="http_limit"} 1' in (await get(f"{url}/metrics")).body
    for _, writer in feeds:
        writer.close()
    await eventually(lambda: not ends[1].watchers)
    await next_event((await connect(url, "/v1/events"))[0])


async def test_an_unfinished_request_times_out_and_an_idle_feed_does_not(url, connect, monkeypatch):
    feed, _ = await connect(url, "/v1/events")
    await next_event(feed)
    monkeypatch.setattr(server, "PATIENCE", 0.05)
    reader, writer = await connect(url)
    writer.write(b"GET /met")
    with contextlib.suppress(ConnectionResetError):  # If it is cut off before those are read.
        assert await reader.read() == b""
    assert not feed.at_eof()


async def test_an_idle_feed_is_kept_alive(url, connect, monkeypatch):
    monkeypatch.setattr(documents, "_KEEPALIVE", 0.01)
    reader, _ = await connect(url, "/v1/events")
    assert b"secret" in await reader.readuntil(b"\n:\n\n")


async def test_a_slow_reader_skips_to_the_newest_and_never_delays_shutdown(ends, connect):
    sender, receiver = ends
    async with asyncio.timeout(60), serve_http(receiver, "127.0.0.1:0") as url:
        slow, writer = await connect(url, "/v1/events")
        await next_event(slow)
        writer.transport.pause_reading()
        stuck, never = await connect(url, "/v1/events")
        never.transport.pause_reading()
        await connect(url)
        for count in range(60):
            await deliver(sender, {"pose": [count, "x" * 200_000]})
        writer.transport.resume_reading()
        seen = [(await next_event(slow))["value"][0]]
        while seen[-1] != 59:
            seen.append((await next_event(slow))["value"][0])
    assert len(seen) < 10
    assert seen == sorted(seen)
    assert not receiver.watchers
    assert not stuck.at_eof()


async def test_many_scrapes_share_one_slice_a_turn():
    shared, turns, rendered = server.Server(None, None), [0], []

    def pieces():
        for _ in range(5):
            rendered.append(turns[0])
            yield "x" * 40_000

    async def scrape(body):
        while await shared.slice(body, bytes):
            pass

    scrapes = asyncio.gather(*(scrape(pieces()) for _ in range(4)))
    while not scrapes.done():
        turns[0] += 1
        await asyncio.sleep(0)
    assert len(set(rendered)) == len(rendered) == 20


@pytest.mark.parametrize("end", [0, 1])
async def test_a_removed_stream_ends_everywhere_and_may_return(ends, end, connect):
    async with serve_http(ends[end], "127.0.0.1:0") as url:
        reader, _ = await connect(url, "/v1/events")
        first = await next_event(reader)
        ends[0].remove("pose")
        await ends[0].flush()
        last = await next_event(reader)
        assert (last["stream"], last["value"], last["removed"]) == ("pose", None, True)
        assert last["seq"] > first["seq"]
        assert b"pose" not in (await get(f"{url}/metrics")).body
        assert json.loads((await get(f"{url}/v1/streams")).body)["streams"] == []
        assert (await get(f"{url}/v1/streams/pose")).status == 404
        await deliver(ends[0], {"pose": None})
        assert (await next_event(reader)).keys() == first.keys()


async def test_a_stream_that_is_removed_during_a_listing_is_left_out(ends):
    await deliver(ends[0], {"other": 1})
    pieces = documents.listing(view_of(ends[1]), values=True, choose=None)
    start = next(pieces)
    ends[1].discard("pose")
    assert [s["stream"] for s in json.loads(start + "".join(pieces))["streams"]] == ["other"]


async def test_the_busiest_come_first_with_their_bytes(ends, url):
    await deliver(ends[0], {"small": 1, "large": bytes(range(256))})
    listing = json.loads((await get(f"{url}/v1/streams?busiest=2")).body)
    assert [stream["stream"] for stream in listing["streams"]] == ["large", "pose"]
    assert 256 < listing["streams"][0]["bytes"] < listing["bytes_received"]
    for query in ("busiest=many", "busiest=1&stalest=1"):
        reply = await get(f"{url}/v1/streams?{query}")
        assert (reply.status, b"busiest" in reply.body) == (400, True)
