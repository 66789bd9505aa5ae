"""Reads ping from Linux, macOS, BusyBox and Windows, and irtt's console lines, which are alike.

Lines are known by their shape and not their words, so the language and code page do not matter.
"""

import re
from collections.abc import Iterable

from aoi_service.lab.logs.log import DelayLog
from aoi_service.lab.logs.probes import Probes
from aoi_service.lab.logs.saved import lines
from aoi_service.lab.logs.values import UNITS

_LONGEST = 500  # characters; no line of ping's is longer, and this bounds the time to match one
_SEQ = r"=(?:(?<=[sr]eq=)|(?=\d+ ttl=))(\d{1,10})"
# icmp_seq=1 ttl=59 time=26.7 ms
_UNIX_REPLY = re.compile(
    _SEQ + r"\.?(?: [a-zA-Z]+=\w+){0,4} [^ =]+=(\d+(?:[.,]\d*)?) ?([^\s\d=.,]+)(?!\S)"
)
_UNIX_PROBE = re.compile(r"(?:icmp_[sr]eq[= ]|\bseq=)(\d{1,10})")
_UNIX_HEADING = re.compile(r"\bH?PING6?[ (].*(?:\d\)|bytes)|\[Connecting\]")
# 20 packets transmitted, 15 received, 25% packet loss
_UNIX_COUNTS = re.compile(r"\b(\d{1,12}) [^\d,]+, (\d{1,12}) [^\d,]+,.*%")
# time=87ms TTL=51, or time<1ms. Over IPv6 there is no TTL.
_WINDOWS_REPLY = re.compile(r"([=<]) ?(\d+) ?[^\s\d=<]+\s*(TTL ?= ?\d+)?\s*$")
# Sent = 10, Received = 9, Lost = 1
_WINDOWS_COUNTS = re.compile(r"= ?(\d{1,12})[^\d=]+= ?(\d{1,12})[^\d=]+= ?(\d{1,12})")
# Of Windows's lines only failures are sentences. The last two are 。 in Chinese and Japanese
# code pages, as they come out of cp1252.
_FULL_STOPS = (".", "。", "¡£", "\ufffdB")


def recognises(head: str) -> bool:
    return any(
        _UNIX_REPLY.search(line)
        or re.search(r"icmp_[sr]eq[= ]\d|\d packets transmitted|^PING .* bytes|timed out\.$", line)
        or _windows_reply(line)
        or _windows_counts(line)
        for line in head.split("\n")
        if len(line) <= _LONGEST and ((" " in line and not line[-1:].isdigit()) or "=" in line)
    )


def read(blocks: Iterable[str]) -> DelayLog:
    log = DelayLog("ping")
    probes = Probes(log)
    rounded = 0
    for number, line in enumerate(lines(blocks), 1):
        if len(line) > _LONGEST:
            log.skip("not a reply", number)
        elif "DUP" in line:
            log.duplicates += 1
        elif match := _UNIX_REPLY.search(line):
            seq, value, unit = match.groups()
            # A unit that is not known is `ms` in translation.
            seconds = float(value.replace(",", ".")) * UNITS.get(unit, 1e-3)
            probes.reply(int(seq), seconds, number, first="icmp_" in line)
        elif match := _windows_reply(line):
            below = match[1] == "<"
            rounded += below
            probes.replies += 1
            log.add(float(match[2]) * (0.5e-3 if below else 1e-3), number)
        elif line.strip() and not _read_other(line, probes):
            log.skip("not a reply", number)
    if rounded:
        log.notes.append(f"{rounded} replies say only 'under 1ms' or the like: read as half that.")
    return probes.finish()


def _read_other(line: str, probes: Probes) -> bool:
    """Takes in a line with no delay. Returns whether it told of a probe."""
    if match := _UNIX_PROBE.search(line):
        probes.mention(int(match[1]))
        return True
    if _UNIX_HEADING.search(line):
        probes.head()
    elif match := _UNIX_COUNTS.search(line):
        probes.close(int(match[1]), int(match[2]))
    elif counts := _windows_counts(line):
        probes.close(*counts)
    elif line.rstrip().endswith(_FULL_STOPS):
        probes.failures += 1
        return True
    return False


def _windows_reply(line: str) -> re.Match[str] | None:
    match = _WINDOWS_REPLY.search(line)
    if match and (match[3] or (line.count("=") <= 1 and ("::" in line or line.count(":") >= 8))):
        return match
    return None


def _windows_counts(line: str) -> tuple[int, int] | None:
    if match := _WINDOWS_COUNTS.search(line):
        sent, received, lost = map(int, match.groups())
        if 0 < sent == received + lost:  # which minimum, maximum and average never are
            return sent, received
    return None
