"""Reads ping from Unix and Windows, and tools that print like it, such as irtt, hping and tcping.

Lines are known by their shape and not their words, so the language and code page do not matter.
"""

import re
from collections.abc import Iterable

from aoi_service.lab.solve.logs.log import LONGEST_LINE, TIME, DelayLog
from aoi_service.lab.solve.logs.probes import Probes
from aoi_service.lab.solve.logs.saved import lines
from aoi_service.lab.solve.logs.values import UNITS

_NUMBER = r"\d+(?:[.,]\d*)?"
# A unit of time, or `ms` in another script or code page. Never `bytes` or `dBm`.
_LETTER = r"[^\s\d=<.,;\"(]"
_UNIT = rf"(?:(?i:[mun]?s(?:e[ck]\w*?)?|msn|mill?is\w+?)|{_LETTER}{{0,12}}?[^\0-\x7f]{_LETTER}*?)"
_WINDOWS_UNIT = rf"(?:{_UNIT}|m)"  # Spanish Windows drops the s
_OTHER_TIME = r"(?i:jitter|offset|interval|timeout|uptime|age)\b"
# The sequence number, known by its name or, in translation, by the ttl after it.
_SEQ = r"=(?:(?<=[sr]eq=)|(?<=Sequence=)|(?=\d+\s+(?:ttl|hlim)=))(\d{1,10})"
# icmp_seq=1 ttl=59 time=26.7 ms
_UNIX_REPLY = re.compile(
    rf"{_SEQ}[.,]?(?:\s+[^\s=]+=\w+,?){{0,4}}?\s+(?!ttl=|hlim=|{_OTHER_TIME})[^=<]{{1,24}}([=<])"
    rf"\s{{0,4}}({_NUMBER})\s?({_UNIT})(?![^\s.,;\"(])(?:[^(]*\(([^)]*)!\))?"
)
# The commonest case of that, which matches much faster.
_ENGLISH_REPLY = re.compile(r"seq=(\d{1,10}) ttl=\d+ time(=)(\d+\.?\d*) (ms)()$")
_UNIX_UNTIMED = re.compile(rf"{_SEQ}\.?(?: ident=\d+)? (?:ttl|hlim)=\d")
_UNIX_PROBE = re.compile(r"(?:icmp_[sr]eq[= ]|\bseq=)(\d{1,10})")
# PING host (address) 56(84) bytes of data.
_UNIX_HEADING = re.compile(r"\bH?PING6?[ (].*\d|\) .*\d\(\d+\) |\[Connecting\]")
# 20 packets transmitted, 15 received, 25% packet loss
_UNIX_COUNTS = re.compile(r"(?<![\d.:])(\d{1,12})[^\d,，=]*[,，]\D+(\d{1,12})[^\d,，=]*[,，].*%")
# Pinging host [address] with 32 bytes of data:
_WINDOWS_HEADING = re.compile(
    r"^(?>.*?(?:\d\.\d+\.\d|::|(?::\w{1,4}){7}))(?>.*?\s\(?\d)[^=]*[:：]$"
)
# time=87ms TTL=51, or time<1ms
_WINDOWS_REPLY = re.compile(rf"([=<])\s?({_NUMBER})\s?({_WINDOWS_UNIT})[.,]?\s*TTL")
# Over IPv6 there is no TTL, and the time is the only field.
_IPV6_REPLY = re.compile(
    rf"(?:::[\da-f:]*+(?![A-Za-z_])|(?::\w{{1,4}}){{7}})[^=<]*([=<])\s?({_NUMBER})\s?"
    rf"({_WINDOWS_UNIT})(?![^\s.,;\"(])[^=]*$"
)
# What a script or another tool kept of a reply: time=87ms, or psping's `from 10.0.0.1: 0.42ms`.
_BARE_REPLY = re.compile(
    rf"(?:(?<![a-z])(?:time|rtt|latency|delay) ?(?=[=<])|\bfrom \S+(?=: ))([=<:]) ?({_NUMBER}) ?"
    r"([mµμun]?s|[mu]?sec)\b(?![^=]*(?<!dns)=\s?[\d.]+ ?m?s\b)",
    re.IGNORECASE,
)
# Sent = 10, Received = 9, Lost = 1
_WINDOWS_COUNTS = re.compile(r"=\s?(\d{1,12})[^\d=]+=\s?(\d{1,12})[^\d=]+=\s?(\d{1,12})")
# Of Windows's lines only failures are sentences. The last three are 。 in Chinese and Japanese
# code pages, as they come out of cp1252.
_FULL_STOPS = (".", "。", "¡£", "¡C", "\ufffdB")
_FAILURE = re.compile(
    r"(?=[tugnrp(])"  # their first letters, which makes the search faster
    r"(?:timed out|(?<![\w.-])time ?out(?![\w.-]\w| is|\W{0,3}\d)|unreachable|general failure"
    r"|TTL expired|no response|no reply|refused|port is closed|\(ICMP type)",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"(?:min|avg|max)(?:[-_]\w+| rtt) ?$", re.IGNORECASE)  # max-rtt=120ms
_SIGNS = re.compile(r"icmp_[sr]eq[= ]\d|\d packets transmitted|^PING .* bytes|^Request timed out\.")
_NUMBER_CELL = re.compile(r'(?:^|[,;\t|])[ "]*+\d[\d. ]*+(?:[",;\t|]|$)|^\d\S* .* [\d.]+ ?$')
_ADDRESS_ALONE = re.compile(r"\s*\d+(?:\.\d+){3}\s*")  # as ping -R lists a route
_PADDING = ' \t",;'  # as a spreadsheet leaves it round a pasted line


def recognises(head: str) -> bool:
    """Whether this is ping's output, and not a table whose title or cells quote some."""
    results = signs = rows = 0
    last = ""
    for line in head.split("\n"):
        if len(line) > LONGEST_LINE:
            continue
        if _UNIX_REPLY.search(line) or _unnumbered_reply(line) or _windows_counts(line):
            results += 1
            last = line
        elif not line.rstrip(_PADDING).endswith(_FULL_STOPS) and _NUMBER_CELL.search(line):
            rows += "=" not in line and "%" not in line and not _ADDRESS_ALONE.fullmatch(line)
        elif _SIGNS.search(line) or _WINDOWS_HEADING.search(line):
            signs += 1
    if results == 1 and not signs and last.strip() != head.strip() and _is_bare(last):
        return False  # one `delay=50ms` in other text is a setting or a total
    return rows <= results + signs if results else signs > 0 and not rows


def read(blocks: Iterable[str]) -> DelayLog:
    log = DelayLog("ping")
    probes = Probes(log)
    continued = False  # hping -V gives a duplicate's time on the line after its mark
    for number, line in enumerate(lines(blocks), 1):
        if len(line) > LONGEST_LINE:
            log.skip("not a reply", number)
            continue
        if "DUP!" in line or (continued and "rtt=" in line and "len=" not in line):
            log.duplicates += "DUP!" in line
            continued = "iplen=" in line
            continue
        continued = False
        is_windows = "TTL" in line and "seq" not in line
        if not is_windows and (match := _ENGLISH_REPLY.search(line) or _numbered_reply(line)):
            seq, sign, value, unit, warning = match.groups()
        elif match := _unnumbered_reply(line):
            seq, (sign, value, unit), warning = None, match.groups(), None
        else:
            if line := line.strip(_PADDING):
                _read_other(line, number, probes, log)
            continue
        # A unit that is not known is `ms` in translation.
        seconds = float(value.replace(",", ".")) * UNITS.get(unit.lower(), 1e-3)
        if sign == "<":
            seconds /= 2
            log.rounded += 1
        if seq is None:
            probes.replies += 1
            log.add(seconds, number)
        elif warning and ("DUP" in warning or probes.is_answered(int(seq))):
            log.duplicates += 1
        elif warning == "BAD CHECKSUM":  # which ping counts as lost
            probes.mention(int(seq))
        else:
            probes.reply(int(seq), seconds, number, first="_seq=" in line or "seq=" not in line)
    return probes.finish()


def _read_other(line: str, number: int, probes: Probes, log: DelayLog) -> None:
    """Takes in a line with no delay, and reports it as skipped unless it tells of a probe."""
    unread = ""
    if (match := _UNIX_UNTIMED.search(line)) and not _FAILURE.search(line):
        probes.untimed(int(match[1]))
        unread = line
    elif match := _UNIX_PROBE.search(line):
        probes.mention(int(match[1]))
        if not TIME.search(line) or _FAILURE.search(line):
            return
        unread = line
    elif _UNIX_HEADING.search(line):
        probes.head()
    elif counts := _windows_counts(line):
        probes.close(*counts)
    elif match := _UNIX_COUNTS.search(line):
        probes.close(int(match[1]), int(match[2]))
    elif _WINDOWS_HEADING.search(line):
        probes.begin()
    elif (sure := _FAILURE.search(line)) or _is_sentence(line):
        if probes.fail(bool(sure)):
            return
    else:
        unread = line
    log.skip("not a reply", number, unread)


def _is_sentence(line: str) -> bool:
    """Whether this may be a failure in another language. One that gives a time or count is not."""
    return line.endswith(_FULL_STOPS) and not TIME.search(line) and not line.split()[0].isdigit()


def _numbered_reply(line: str) -> re.Match[str] | None:
    match = _UNIX_REPLY.search(line)
    return None if match and _FAILURE.search(line, match.end(4)) else match


def _unnumbered_reply(line: str) -> re.Match[str] | None:
    if match := _WINDOWS_REPLY.search(line):
        return match
    match = _IPV6_REPLY.search(line) or _BARE_REPLY.search(line)
    # The time in a failure is how long the tool waited, or how far away the router is that refused.
    if match and (_FAILURE.search(line) or _STATISTIC.search(line, 0, match.start(1))):
        return None
    return match


def _is_bare(line: str) -> bool:
    """Whether nothing but a time marks this line as ping's."""
    shapes = (_UNIX_REPLY, _WINDOWS_REPLY, _IPV6_REPLY, _WINDOWS_COUNTS)
    return not any(shape.search(line) for shape in shapes)


def _windows_counts(line: str) -> tuple[int, int] | None:
    if match := _WINDOWS_COUNTS.search(line):
        sent, received, lost = map(int, match.groups())
        if 0 < sent == received + lost:  # which minimum, maximum and average never are
            return sent, received
    return None
