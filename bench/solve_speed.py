"""Times `aoi solve` on logs of a million lines and of ten million: python -m bench.solve_speed

It needs 700 MB in the temporary folder. Times are CPU seconds, start-up included.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

# The heading, and a line.
FORMATS = {
    "Linux ping": (
        "PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.\n",
        "64 bytes from 192.0.2.1: icmp_seq={seq} ttl=57 time={ms:.1f} ms\n",
    ),
    "Windows ping": ("", "Reply from 192.0.2.1: bytes=32 time={ms:.0f}ms TTL=57\r\n"),
    "fping": ("", "192.0.2.1 : [{seq}], 64 bytes, {ms:.1f} ms (20.0 avg, 0% loss)\n"),
    "list": ("rtt_ms\n", "{ms:.3f}\n"),
    "table": ("seq,host,rtt_ms\n", "{seq},192.0.2.1,{ms:.2f}\n"),
    "decimal commas": ("seq;rtt_ms\n", "{seq};{ms:.0f},25\n"),
    "record": (
        "aoi_record,sent_unix_s,stream,seq,rtt_s,lost,window\n",
        '1,1700000000.000000,"pose",{seq},0.{seq:09},0,1\n',
    ),
}
BLOCK = 2**16  # lines, after which ping's sequence numbers wrap


def measure(path, heading, line, count):
    """CPU seconds and peak megabytes."""
    rng = random.Random(0)
    block = [line.format(seq=seq, ms=rng.lognormvariate(3, 1)) for seq in range(BLOCK)]
    with open(path, "w") as file:
        file.write(heading)
        for start in range(0, count, BLOCK):
            file.writelines(block[: count - start])
    command = [sys.executable, "-m", "aoi_service", "solve", str(path), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert json.load(process.stdout)["input"]["count"] == count
        usage = os.wait4(process.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or FORMATS:
            (small, _), (large, peak) = (
                measure(Path(folder, "log"), *FORMATS[name], count) for count in (10**6, 10**7)
            )
            print(
                f"{name:15}{small:5.1f} s{large:6.1f} s  ratio {large / small:.1f}  {peak:.0f} MB"
            )


if __name__ == "__main__":
    main()
