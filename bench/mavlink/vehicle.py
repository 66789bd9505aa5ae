"""A vehicle made of MAVSDK's servers and recorded telemetry, as one numbered stream of frames."""

import collections
import contextlib
import itertools
import select
import socket
import time

import mavsdk
from mavsdk.plugins import action_server, ftp_server, mission_raw_server, param_server

from bench.mavlink import wire
from bench.mavlink.wire import kind, mav

_PARAM_GAP = 0.001
"""Seconds. MAVSDK lists its parameters at once, and the recorded vehicle took this for each."""

_SO_RCVBUFFORCE = 33
_SIGNING_EPOCH = 1_420_070_400


def connect(system, component, url):
    mavsdk.log_subscribe(lambda *_: True)
    sdk = mavsdk.Mavsdk(mavsdk.Configuration.create_manual(system, component, component == 1))
    if sdk.add_any_connection(url) != mavsdk.ConnectionResult.SUCCESS:
        raise OSError(f"cannot open {url}")
    return sdk


def widen(sock):
    """To hold a burst. Only root may pass the system's limit."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 24)
    with contextlib.suppress(PermissionError):
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 24)


def _replay(telemetry, thin):
    """One frame in `thin` of each type, for ever. Each name of a named value counts as a type."""
    start, counts = time.monotonic(), collections.defaultdict(itertools.count)
    for lap in itertools.count():
        for at, frame in telemetry:
            name = wire.payload(frame)[8:18] if kind(frame) == wire.NAMED_VALUE else b""
            if next(counts[kind(frame), name]) % thin == 0:
                yield start + lap * telemetry[-1][0] + at, frame


class _Line:
    """The vehicle's socket. With a passphrase it signs, and takes only what pymavlink verifies."""

    def __init__(self, port, to, system, passphrase):
        self.sock, self._to, self._system = socket.socket(type=socket.SOCK_DGRAM), to, system
        self.sock.bind(("127.0.0.1" if to[0] == "127.0.0.1" else "0.0.0.0", port))
        self._numbers, self._checker = itertools.count(), mav.MAVLink(None)
        self._checker.signing.secret_key = passphrase and wire.key_of(passphrase)

    def send(self, frame):
        state, signing = self._checker.signing, None
        if state.secret_key:
            state.timestamp = max(state.timestamp + 1, int((time.time() - _SIGNING_EPOCH) * 1e5))
            signing = state.secret_key, state.timestamp
        self.sock.sendto(
            wire.rewritten(frame, next(self._numbers), self._system, signing), self._to
        )

    def receive(self):
        for frame in wire.split(self.sock.recv(65536)):
            with contextlib.suppress(mav.MAVError):
                self._checker.decode(bytearray(frame))
                yield wire.rewritten(frame, frame[4])


def _in_session(frame, session):
    """ArduPilot takes an FTP session's number from the client, as MAVProxy expects. MAVSDK's
    server knows only session 0."""
    data = wire.payload(frame)[:5] + bytes([session]) + wire.payload(frame)[6:254]
    data = data.rstrip(b"\0")
    return wire.rewritten(bytes([frame[0], len(data)]) + frame[2:10] + data, frame[4])


def vehicle(to, port=0, system=1, recording=None, thin=1, passphrase=None, folder=None):
    """Prints a line once it runs. `folder` is served by MAVLink FTP."""
    line, inner = _Line(port, tuple(to), system, passphrase), socket.socket(type=socket.SOCK_DGRAM)
    widen(inner)
    inner.bind(("127.0.0.1", 0))
    telemetry, params = wire.load(recording)
    sdk = connect(system, 1, f"udpout://127.0.0.1:{inner.getsockname()[1]}")
    component = sdk.server_component()
    store, actions = param_server.ParamServer(component), action_server.ActionServer(component)
    held = [mission_raw_server.MissionRawServer(component)]  # A server lasts while it is held.
    if folder:
        held.append(ftp_server.FtpServer(component))
        held[-1].set_root_dir(folder)
    actions.set_armable(True, True)
    actions.set_disarmable(True, True)
    for name, value in params.items():
        provide = store.provide_param_float if isinstance(value, float) else store.provide_param_int
        provide(name, value)
    servers = inner.recvfrom(65536)[1]
    while select.select([inner], [], [], 0.1)[0]:  # What the servers announce as they start.
        inner.recv(65536)
    frames, listed, free, asked = _replay(telemetry, thin), collections.deque(), 0.0, False
    (due, recorded), session = next(frames), 0
    print("null", flush=True)
    while True:
        wait = min(due, free if listed else due) - time.monotonic()
        ready = select.select([inner, line.sock], [], [], max(wait, 0))[0]
        for frame in line.receive() if line.sock in ready else ():
            asked |= kind(frame) == wire.COMMAND and wire.armed(frame) is None
            if kind(frame) == wire.FTP:
                session, frame = wire.payload(frame)[5], _in_session(frame, 0)
            inner.sendto(frame, servers)
        for frame in wire.split(inner.recv(65536)) if inner in ready else ():
            if kind(frame) == wire.PARAM_VALUE:
                free = free if listed else max(free, time.monotonic())
                listed.append(frame)
            elif kind(frame) == wire.FTP:
                line.send(_in_session(frame, session))
            elif kind(frame) != wire.VERSION or asked:  # An autopilot waits to be asked for that.
                asked &= kind(frame) != wire.VERSION
                line.send(frame)
        while listed and free <= time.monotonic():
            line.send(listed.popleft())
            free += _PARAM_GAP
        while due <= time.monotonic():
            line.send(recorded)
            due, recorded = next(frames)
