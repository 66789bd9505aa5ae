"""Fuzzes the delay log reader with atheris, which is no dependency: pip install atheris.

    python -m tests.fuzz.logs -max_total_time=600

It starts from log_samples/. Any error but InputError stops it, as does an unsound delay.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["aoi_service.lab.solve.logs"]):
    from tests.fuzz.log_samples.soundness import OPTIONS, SAMPLES, check


def run_one(data):
    if data:
        check(data[1:], *OPTIONS[data[0] % len(OPTIONS)])


def main():
    corpus = Path(tempfile.mkdtemp(prefix="aoi-fuzz-logs-"))
    for index, sample in enumerate(SAMPLES):
        (corpus / f"sample-{index}").write_bytes(b"\1" + sample)
    flags = [f"-artifact_prefix={corpus}/", "-max_len=4096", "-timeout=60"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, *sys.argv[1:]], run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
