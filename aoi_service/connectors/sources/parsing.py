"""What a line, a program's output or a file's contents become as a value."""

import json
import math

from aoi_service.errors import InputError
from aoi_service.text import decode_saved
from aoi_service.values import encode_value

LARGEST_INPUT = 8 << 20
"""Bytes read for one value. JSON can be several times the size of the 1 MiB that a value takes."""

TOO_LARGE = f"it is over {LARGEST_INPUT >> 20} MiB, and a value may take at most 1 MiB"


def _float(text: str) -> float:
    number = float(text)
    if math.isinf(number) or (number == 0 and text.lower().partition("e")[0].strip("-0.")):
        raise ValueError("no float is near it")
    return number


_DECODER = json.JSONDecoder(parse_float=_float)


def parse_text(text: str) -> object:
    """JSON as its value. Anything else stays text, as does JSON that msgpack cannot carry."""
    try:
        value = _DECODER.decode(text)
        encode_value(value)
    except (ValueError, RecursionError):
        return text
    return value


def parse_line(line: bytes, raw: bool = False) -> object:
    return line if raw or len(line) > LARGEST_INPUT else parse_text(line.decode(errors="replace"))


def parse_contents(data: bytes, raw: bool = False) -> object:
    """Like `parse_text`, less the final line break. What is not text stays bytes."""
    if len(data) > LARGEST_INPUT:
        raise InputError(TOO_LARGE)
    try:
        if raw:
            # `echo ON` means ON, as it does on stdin. In anything else, a last 0x0A may be data.
            line = data.removesuffix(b"\n").removesuffix(b"\r")
            return line if line and line.decode().replace("\t", " ").isprintable() else data
        return parse_text(decode_saved(data).rstrip("\r\n"))
    except UnicodeDecodeError:
        return data
