"""Fuzzes the line splitter, with `--split-by` and `--match`. It needs atheris: pip install atheris.

    python -m tests.fuzz.lines -max_total_time=600

Any error stops it, as does an input that takes 10 s, or an NMEA sentence that is not found.
"""

import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["aoi_service.connectors.sources"]):
    from aoi_service.connectors.sources.lines import Format, Lines, LineWriter
    from aoi_service.connectors.sources.matching import Matcher

from aoi_service.values import check_name, encode_value

SENTENCE = b"$GNRMC,123519,A,4807.038,N*47"
SAMPLES = [SENTENCE, b"1-0:1.7.0(00.001*kW)\r\n", b'{"a":{"b":1}}\n[1,2]', b'"a b";1,5', b"a" * 40]
EXPRESSIONS = [r"^([\d:.-]+)\(.*", r"(\w+)?=.*", r"\{.*\}", r"^(a|aa)+$", r"(.*)*\1x$"]
FORMS = [
    *(Format(raw, fields) for raw in (False, True) for fields in [("1",), ("2", "1"), ("a.b",)]),
    *(Format(match=Matcher(each)) for each in EXPRESSIONS),
    Format(True, ("1",), Matcher(r"(.)(.*)")),
]


class Values(dict):
    def publish(self, stream, value, born):
        check_name(stream)
        encode_value(value)
        self[stream] = value

    def check(self, stream, size):
        check_name(stream)

    def is_queued(self, stream):
        return False

    def count(self, reason):
        pass

    def skip(self, stream, count):
        pass


def read(form, data, step):
    values, cutter = Values(), Lines(raw=form.raw, marked=step % 2 == 0)
    writer = LineWriter("s", values, form, "it")
    for start in range(0, len(data) + step, step):
        writer.publish(cutter.feed(data[start : start + step]), 0.0)
    return values


def run_one(data):
    if len(data) > 2:
        # At most eight reads, since each has its own time for --match.
        step = max(data[1], len(data) // 8) + 1
        read(FORMS[data[0] % len(FORMS)], data[2:], step)
        frame = b"\xb5b" + data[2:].replace(b"*", b"")  # A sentence inside it would end it.
        found = read(Format(True, ("1",)), frame + SENTENCE + b"\r\n", step)
        assert found["s/$GNRMC"] == SENTENCE


def main():
    logging.disable()
    corpus = Path(tempfile.mkdtemp(prefix="aoi-fuzz-lines-"))
    for form in range(len(FORMS)):
        for index, sample in enumerate(SAMPLES):
            (corpus / f"sample-{form}-{index}").write_bytes(bytes([form, 99]) + sample)
    flags = [f"-artifact_prefix={corpus}/", "-max_len=4096", "-timeout=10"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, *sys.argv[1:]], run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
