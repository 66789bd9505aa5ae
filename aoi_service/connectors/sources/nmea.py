"""NMEA sentences among binary messages, as a GPS receiver that also speaks UBX or RTCM gives them.

A binary message has no line break after it, and may hold any bytes that look like one.
"""

import re

_LONGEST = 1024
"""Bytes in a sentence. The standard allows 82, and makers' own sentences take several hundred."""

_START = re.compile(rb"[$!][A-Z][A-Z0-9]{2,9},")
_SENTENCE = re.compile(rb"[ -~]*\*[0-9A-Fa-f]{2}")
_BINARY = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f]|\xb5b")
_LABEL = re.compile(r"(?![$!])[^\ufffd]*[\s,;:=>|\]\\]")
"""What a logger puts before a sentence, such as a time or a tag block. It ends in a separator."""


class Sentences:
    """Follows one source's lines. Those of a source with no sentences pass unchanged."""

    def __init__(self) -> None:
        self._seen = False
        self._in_binary = False
        """A binary message has begun since the last sentence."""

    def sift(self, lines: list[bytes]) -> list[bytes]:
        """The lines less the binary messages, and less any scrap that runs into a sentence."""
        starts = [_start(line) for line in lines]
        self._seen = self._seen or any(start is not None for start in starts)
        kept = []
        for line, start in zip(lines, starts, strict=True):
            self._in_binary = self._in_binary or _BINARY.search(line) is not None
            if start is not None:
                before = line[:start].decode(errors="replace")
                labelled = not self._in_binary and _LABEL.fullmatch(before)
                kept.append(line if labelled else line[start:])
                self._in_binary = False
            elif not (self._seen and self._in_binary):
                kept.append(line)
        return kept


def _start(line: bytes) -> int | None:
    """Where the sentence begins that ends the line, if one does."""
    if line[-3:-2] != b"*":
        return None
    starts = [each.start() for each in _START.finditer(line, max(len(line) - _LONGEST, 0))]
    return starts[-1] if starts and _SENTENCE.fullmatch(line, starts[-1]) else None
