"""Output in the shape of fping and irtt, and one table saved in many ways."""

import gzip
import json

FPING_PROBES = """\
host.test : [0], 64 bytes, 12.0 ms (12.0 avg, 0% loss)
host.test : [1], timed out (12.0 avg, 50% loss)
host.test : [2], 64 bytes, 7.00 ms (9.50 avg, 33% loss)
host.test : [3], 64 bytes, 140 ms (53.0 avg, 25% loss)
"""
FPING = {
    "-l": FPING_PROBES,
    "-c": FPING_PROBES + "\nhost.test : xmt/rcv/%loss = 4/3/25%, min/avg/max = 7.00/53.0/140\n",
    "-C": FPING_PROBES + "\nhost.test : 12.0 - 7.00 140\n",
    "-q -C": "ICMP Host Unreachable from 192.0.2.9 for ICMP Echo sent to host.test\n"
    "host.test : 12.0 - 7.00 140\n",
    "whole numbers": "192.0.2.1 : 12 - 7 140\n",
    "-D -A -n": FPING_PROBES.replace("host.test", "[1700000000.12345] host.test (192.0.2.1)"),
    "stamped": FPING_PROBES.replace("host.test", "Mar 01 09:15:02 2001:db8::1"),
    "-e": "h is alive (12.0 ms)\nh is unreachable\nh is alive (7.00 ms)\nh is alive (140 ms)\n",
    "-J -q -C": '{"vSum": {"host": "h", "values": [12.0, null, 7.00, 140]}}\n',
    "-J -c": '{"resp": {"host": "h", "seq": 0, "size": 64, "rtt": 12.0}}\n'
    '{"timeout": {"host": "h", "seq": 1}}\n'
    '{"resp": {"host": "h", "seq": 2, "size": 64, "rtt": 7.00, "ttl": 57}}\n'
    '{"resp": {"host": "h", "seq": 3, "size": 64, "rtt": 140}}\n'
    '{"summary": {"host": "h", "xmt": 4, "rcv": 3, "loss": 25}}\n',
}


def irtt(indent=None):
    def trip(ms):
        if ms is None:
            return {"lost": "true_down", "delay": {}, "ipdv": {}}
        return {"lost": "false", "delay": {"receive": 1, "rtt": ms * 10**6}, "ipdv": {"rtt": 99}}

    run = {
        "version": {"irtt": "0.9.1", "json_format": 1},
        "stats": {"rtt": {"mean": 53 * 10**6}, "duplicates": 2},
        "round_trips": [trip(ms) for ms in (12, None, 7, 140)],
    }
    return json.dumps(run, indent=indent)


MS = [12.5, 7, 1400.25]
CLEAN = "seq,rtt_ms,signal\n1,12.5,-80\n2,7,-81\n3,1400.25,-79\n"


TABLES = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "code page": "Nr;Verzögerung (µs)\n1;12500\n2;7000\n3;1400250\n".encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'seq,rtt_ms\n1,"12,5"\n2,7\n3,"1400,25"\n',
    "thousands": 'seq,rtt_ms\n1,12.5\n2,7\n3,"1,400.25"\n',
    "german thousands": "seq;rtt_ms\n1;12,5\n2;7\n3;1.400,25\n",
    "french thousands": "seq;rtt_ms\n1;12,5\n2;7\n3;1 400,25\n",
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Roof test, 3 March 2026\nOperator: B\n\n" + CLEAN,
    "padded title": "Delay to the gateway,,\nRun,7,\n,,\n" + CLEAN,
    "title with numbers": "Samples,3,\nInterval,1,\nTimeout (ms),5000,\nPort,80,\n" + CLEAN,
    "ping's words in a title": "PING 192.0.2.1, 56 data bytes\n" + CLEAN,
    "a setting in a title": "netem delay=100ms\n" + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty first column": "".join(f",{line},\n" for line in CLEAN.split()),
    "comments": "# made by hand, 2 runs\n# " + CLEAN + "# end\n",
    "repeated header": CLEAN.replace("2,7", "seq,rtt_ms,signal\n2,7"),
    "totals": CLEAN + "Average,473.25,-80\nTotal,1419.75,\n",
    "totals in other words": CLEAN + "Mittelwert,473.25,\nMax RTT,1400.25,\n",
    "totals after dates": "day,rtt_ms\n2026-03-01,12.5\n2026-03-02,7\n2026-03-03,1400.25\nΣ,1420\n",
    "names first": "site,rtt_ms\nroof,12.5\nyard,7\nhall,1400.25\n",
    "row of units": CLEAN.replace("rtt_ms,signal", "rtt,signal\n,ms,dBm"),
    "units in cells": "seq,rtt\n1,12.5 ms\n2,7000us\n3,1.40025 s\n",
    "pandas": ",latency [ms]\n0,12.5\n1,7.0\n2,1.40025e3\n",
    "r": '"rtt_ms" "signal"\n"1" 12.5 -80\n"2" 7 -81\n"3" 1400.25 -79\n',
    "dates with spaces": "time rtt_ms\n2026-03-01 09:15:02 12.5\n2026-03-01 09:15:03 7\n"
    "2026-03-01 09:15:04 1400.25\n",
    "only column of times": "seq,ttl,time_ms\n1,57,12.5\n2,57,7\n3,57,1400.25\n",
    "beside a clock": "t_ms,ms\n1700000000000,12.5\n1700000001000,7\n1700000002000,1400.25\n",
    "markdown": "| seq | RTT (ms) |\n|---|---:|\n| 1 | 12.5 |\n| 2 | 7 |\n| 3 | 1400.25 |\n",
    "powershell": "\n   Destination: host.test\n\nPing Source Address   Latency BufferSize Status\n"
    "                         (ms)        (B)\n---- ------ -------   ------- ---------- ------\n"
    "   1 rover  192.0.2.1    12.5         32 Success\n"
    "   2 rover  192.0.2.1       7         32 Success\n"
    "   3 rover  192.0.2.1 1400.25         32 Success\n",
    "powershell 5": "Source Destination IPV4Address IPV6Address Bytes Time(ms)\n"
    "------ ----------- ----------- ----------- ----- --------\n"
    "ROVER  host.test   192.0.2.1               32    12.5\n"
    "ROVER  host.test   192.0.2.1               32    7\n"
    "ROVER  host.test   192.0.2.1               32    1400.25\n",
    "quoted line break": 'rtt_ms,note\n12.5,"two\nlines"\n7,\n1400.25,"a, b"\n',
    "one named column": "Latency (ms)\n12,5\n7\n1400,25\n",
    "full width": "遅延（ミリ秒）\n１２．５\n７\n１４００．２５\n",
}
