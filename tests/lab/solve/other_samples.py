"""Output in the shape of other network tools, written for these tests."""

from tests.fuzz.log_samples.ping_samples import TIMES


def run(heading, reply, failure, summary, first=0):
    """Four probes, of which the second is lost."""
    rows = [reply.format(seq=first + n, ms=ms) for n, ms in zip((0, 2, 3), TIMES, strict=True)]
    return "\n".join([heading, rows[0], failure, *rows[1:], summary]) + "\n"


ROUTEROS_HEADER = "  SEQ HOST                                     SIZE TTL TIME  STATUS"
_SENT = "    sent=4 received=3 packet-loss=25% min-rtt=7ms avg-rtt=53ms max-rtt=140ms"
_ROW = "    {seq} 192.0.2.1                                  56  55 {ms}ms "
ROUTEROS = {
    "6": run(
        "[admin@gate] > ping 192.0.2.1 count=4 interval=200ms\n" + ROUTEROS_HEADER,
        _ROW,
        "    1 192.0.2.1                                               timeout",
        _SENT,
    ),
    "7, with a wrapped summary": run(
        ROUTEROS_HEADER.replace("TIME", "TIME     "),
        _ROW.replace("ms ", "ms0us"),
        "    1 192.0.2.9                                  84  64 95ms310us  host unreachable",
        _SENT.replace(" max", "\n   max"),
    ),
    "7, with a line of columns": run(
        "Columns: SEQ, HOST, SIZE, TTL, TIME, STATUS\nSEQ  HOST       SIZE  TTL  TIME   STATUS",
        "  {seq}  192.0.2.1    56   55  {ms}ms",
        "  1  192.0.2.1                    timeout",
        "",
    ),
    "no route": run(ROUTEROS_HEADER, _ROW, "    1" + " " * 57 + "no route to host", _SENT),
    "an errno": run(ROUTEROS_HEADER, _ROW, "    1" + " " * 57 + "22 (Invalid argument)", _SENT),
    "too large": run(
        ROUTEROS_HEADER,
        _ROW,
        "    1                                                         packet too large and c...\n"
        "    1 192.0.2.9                                 576  64 0ms   fragmentation needed a...",
        _SENT,
    ),
    "a redirect before a reply": run(
        ROUTEROS_HEADER,
        _ROW,
        "    1 192.0.2.9                                  84  64 1ms   TTL exceeded\n"
        "    2 192.0.2.9                                  84  64 1ms   redirect host",
        _SENT,
    ),
    "ipv6": run(
        ROUTEROS_HEADER,
        "    {seq} 2001:db8::1                                56  55 {ms}ms  echo reply",
        "    1 fe80::9%ether1                            104  64 3ms   address unreachable",
        _SENT,
    ),
    "mac": run(
        ROUTEROS_HEADER,
        "    {seq} 00:00:5E:00:53:01                          70     {ms}ms",
        "    1 00:00:5E:00:53:01                                       timeout",
        _SENT,
    ),
    "arp": run(
        ROUTEROS_HEADER,
        "    {seq} 00:00:5E:00:53:01                                 {ms}ms",
        "    1 192.0.2.1                                               timeout",
        _SENT,
    ),
    "early 6, unnumbered": run(
        "HOST                                     SIZE TTL TIME  STATUS",
        "192.0.2.1                                  56  55 {ms}ms",
        "192.0.2.1                                               timeout",
        _SENT,
    ),
    "names, and spaces closed up": run(
        "SEQ HOST SIZE TTL TIME STATUS", "{seq} host.test 56 55 {ms}ms", "1 no route to host", _SENT
    ),
    "tabs": run(
        "SEQ\tHOST\tSIZE\tTTL\tTIME\tSTATUS",
        "{seq}\t192.0.2.1\t56\t55\t{ms}ms",
        "1\t192.0.2.1\t\t\t\ttimeout",
        _SENT,
    ),
    "rows alone": run("", _ROW, "    1 192.0.2.1                timeout", ""),
}

# Each has the delays TIMES and one loss.
READABLE = {
    "hping3": run(
        "HPING 192.0.2.1 (eth0 192.0.2.1): icmp mode set, 28 headers + 0 data bytes",
        "len=46 ip=192.0.2.1 ttl=57 id=4711 icmp_seq={seq} rtt={ms}.0 ms",
        "ICMP Host Unreachable from ip=192.0.2.9 name=UNKNOWN",
        "4 packets transmitted, 3 packets received, 25% packet loss\n"
        "round-trip min/avg/max = 7.0/53.0/140.0 ms",
    ),
    "hping3 -V": run(
        "HPING 192.0.2.1 (eth0 192.0.2.1): S set, 40 headers + 0 data bytes",
        "len=46 ip=192.0.2.1 ttl=57 DF id=0 tos=0 iplen=44\n"
        "sport=80 flags=SA seq={seq} win=512 rtt={ms}.0 ms\n"
        "seq=1804289383 ack=846930886 sum=a1 urp=0\n",
        "",
        "4 packets transmitted, 3 packets received, 25% packet loss",
    ),
    "tcping.exe": run(
        "",
        "Probing 192.0.2.1:80/tcp - Port is open - time={ms}.000ms",
        "Probing 192.0.2.1:80/tcp - No response - time=2001.312ms",
        "Ping statistics for 192.0.2.1:80\n     4 probes sent.\n"
        "     3 successful, 1 failed.  (25.00% fail)\nApproximate trip times in milli-seconds:\n"
        "     Minimum = 7.000ms, Maximum = 140.000ms, Average = 53.000ms",
    ),
    "tcping": run(
        "TCPinging 192.0.2.1 on port 443",
        "Reply from 192.0.2.1 on port 443 TCP_conn={seq} time={ms}.000 ms",
        "No reply from 192.0.2.1 on port 443 TCP_conn=1",
        "4 probes transmitted on port 443 | 3 received, 25.00% packet loss\n"
        "rtt min/avg/max: 7.000/53.000/140.000 ms",
    ),
    "tcping in Go": run(
        "",
        "Ping tcp://192.0.2.1:80(192.0.2.1:80) connected - time={ms}ms dns=0s",
        "Ping tcp://192.0.2.1:80(192.0.2.1:80) timeout - time=1.0012s dns=0s",
        "",
    ),
    "psping": run(
        "Pinging 192.0.2.1 with 32 bytes of data:\n4 iterations (warmup 0) ping test:",
        "Reply from 192.0.2.1: {ms}.00ms",
        "Request timed out.",
        "  Sent = 4, Received = 3, Lost = 1 (25% loss),\n"
        "  Minimum = 7.00ms, Maximum = 140.00ms, Average = 53.00ms",
    ),
    "psping over TCP": run(
        "TCP connect to 192.0.2.1:443:\n4 iterations (warmup 0) ping test:",
        "Connecting to 192.0.2.1:443: from 192.0.2.7:5012{seq}: {ms}.00ms",
        "Connecting to 192.0.2.1:443: from 0.0.0.0:50121:\n"
        "This operation returned because the timeout period expired.",
        "  Sent = 4, Received = 3, Lost = 1 (25% loss),",
    ),
    "paping": run(
        "Connecting to 192.0.2.1 on TCP 80:",
        "Connected to 192.0.2.1: time={ms}.00ms protocol=TCP port=80",
        "Connection timed out",
        "\tAttempted = 4, Connected = 3, Failed = 1 (25.00%)",
    ),
    "junos": run(
        "PING 192.0.2.1 (192.0.2.1): 56 data bytes",
        "64 bytes from 192.0.2.1: icmp_seq={seq} ttl=57 time={ms}.000 ms",
        "36 bytes from 192.0.2.9: Destination Net Unreachable\n"
        "Vr HL TOS  Len   ID Flg  off TTL Pro  cks      Src      Dst\n"
        " 4  5  00 0054 1a2b   0 0000  40  01 3c4d 192.0.2.7  192.0.2.1\n",
        "4 packets transmitted, 3 packets received, 25% packet loss",
    ),
    "cisco nx-os": run(
        "PING 192.0.2.1 (192.0.2.1): 56 data bytes",
        "64 bytes from 192.0.2.1: icmp_seq={seq} ttl=254 time={ms} ms",
        "Request 1 timed out",
        "4 packets transmitted, 3 packets received, 25.00% packet loss",
    ),
    "arping": run(
        "ARPING 192.0.2.1",
        "60 bytes from 00:00:5e:00:53:01 (192.0.2.1): index={seq} time={ms}000.000 usec",
        "Timeout",
        "4 packets transmitted, 3 packets received,  25% unanswered (0 extra)",
    ),
    "httping": run(
        "PING 192.0.2.1:80 (/):",
        "connected to 192.0.2.1:80 (154 bytes), seq={seq} time=  {ms}.00 ms ",
        "connect time out",
        "4 connects, 3 ok, 25.00% failed, time 4210ms\nround-trip min/avg/max = 7.0/53.0/140.0 ms",
    ),
    "ping -R": run(
        "PING 192.0.2.1 (192.0.2.1) 56(124) bytes of data.",
        "64 bytes from 192.0.2.1: icmp_seq={seq} ttl=57 time={ms} ms\n"
        "RR: \t192.0.2.7\n\t192.0.2.9\n\t192.0.2.1\n\t192.0.2.1\n\t192.0.2.7\n",
        "",
        "4 packets transmitted, 3 received, 25% packet loss, time 3004ms",
        first=1,
    ),
    "ping6 through a router that objects": run(
        "",
        "Reply from 2001:db8::1: time={ms}ms",
        "Reply from 2001:db8::9: Destination net unreachable, time=3ms",
        "",
    ),
    "vpcs": run(
        "PC1> ping 192.0.2.1",
        "84 bytes from 192.0.2.1 icmp_seq={seq} ttl=63 time={ms}.000 ms",
        "*192.0.2.9 icmp_seq=2 ttl=255 time=9.1 ms (ICMP type:3, code:1, Destination unreachable)",
        "",
        first=1,
    ),
    "test-connection": run(
        "   Destination: host.test\n\nPing Source Address   Latency BufferSize Status\n"
        "                         (ms)        (B)\n---- ------ -------   ------- ---------- ------",
        "   {seq} rover  192.0.2.1 {ms:7}         32 Success",
        "   2 rover  *               0         32 TimedOut",
        "",
        first=1,
    ),
    "test-connection, with an error from a router": run(
        "Ping Source Address   Latency BufferSize Status\n"
        "                         (ms)        (B)\n---- ------ -------   ------- ---------- ------",
        "   {seq} rover  192.0.2.1 {ms:7}         32 Success",
        "   2 rover  192.0.2.9    3004         32 DestinationHostUnreachable",
        "",
        first=1,
    ),
}


def _rows(row, heading="", count=6):
    times = (12.5, 7.25, 140.5, 31.0, 9.75, 18.5)
    rows = [row.format(n=n + 1, ms=times[n], more=times[n - 1]) for n in range(count)]
    return "\n".join([heading, *rows]) + "\n"


_TRACE = "traceroute to host.test (192.0.2.6), 30 hops max, 60 byte packets"
# Times to each hop of a route, which are not one link's delays.
ROUTES = {
    "traceroute": _rows(" {n}  gate (192.0.2.{n})  {ms} ms  {more} ms  {ms} ms", _TRACE),
    "traceroute -q 1": _rows(" {n}  192.0.2.{n}  {ms} ms", _TRACE),
    "traceroute -q 1, with no heading": _rows(" {n}  192.0.2.{n}  {ms} ms"),
    "tracert": _rows(
        "  {n}    {ms:.0f} ms    {more:.0f} ms     <1 ms  192.0.2.{n}",
        "Tracing route to host.test [192.0.2.6]\nover a maximum of 30 hops:\n",
    ),
    "tracepath": _rows(
        " {n}:  192.0.2.{n}          {ms}ms ", " 1?: [LOCALHOST]                      pmtu 1500"
    ),
    "cisco traceroute": _rows(
        "  {n} 192.0.2.{n} {ms:.0f} msec {more:.0f} msec *", "Tracing the route to 192.0.2.6"
    ),
    "mtr --report": _rows(
        "  {n}.|-- 192.0.2.{n}   0.0%    10   {ms}  {more}   7.0 140.5   3.1",
        "Start: 2026-03-01T09:15:02+0000\nHOST: rover   Loss%   Snt   Last   Avg  Best  Wrst StDev",
    ),
    "mtr --csv": _rows(
        "MTR.0.95,1700000000,OK,host.test,{n},192.0.2.{n},0.00,10,0,{ms},{more},7.00,140.50,3.10",
        "Mtr_Version,Start_Time,Status,Host,Hop,Ip,Loss%,Snt, ,Last,Avg,Best,Wrst,StDev,",
    ),
    "mtr --raw": _rows("x {n} 3300{n}\nh {n} 192.0.2.{n}\np {n} {ms:.0f}00 3300{n}"),
    "nmap --traceroute": _rows("{n}   {ms} ms 192.0.2.{n}", "HOP RTT      ADDRESS"),
    "hping3 --traceroute": _rows(
        "hop={n} TTL 0 during transit from ip=192.0.2.{n} name=UNKNOWN\nhop={n} hoprtt={ms} ms",
        "HPING 192.0.2.6 (eth0 192.0.2.6): S set, 40 headers + 0 data bytes",
    ),
    "routeros traceroute": _rows(
        " {n} 192.0.2.{n}      0%    3  {ms}ms    {more}     7.2    140.5     3.1",
        " # ADDRESS      LOSS SENT    LAST     AVG    BEST   WORST STD-DEV STATUS",
    ),
    "test-connection -traceroute": _rows(
        "  {n} 192.0.2.{n}    1 {ms:7} Success",
        "Hop Hostname  Ping Latency Status\n                      (ms)\n"
        "--- --------  ---- ------- ------",
    ),
    "pathping": _rows(
        "  {n}   {ms:.0f}ms     0/ 100 =  0%     0/ 100 =  0%  192.0.2.{n}",
        "Hop  RTT    Lost/Sent = Pct  Lost/Sent = Pct  Address",
    ),
}

# Each has the delays TIMES, and does not tell of losses in a way that is read.
SENTENCES = {
    "iputils arping": "Unicast reply from 192.0.2.1 [00:00:5E:00:53:01]  {}.000ms",
    "a script": "Request took {} ms",
    "tailscale ping": "pong from gate (192.0.2.1) via 192.0.2.9:41641 in {}ms",
    "httping -S": "connected to 192.0.2.1:80 (154 bytes), seq=0 time=  0.02+ 1.5+  0.03= {}.00 ms",
}

_IPERF = "[  5]   {n}.00-{n}.99   sec   129 KBytes  1.05 Mbits/sec  "
UNKNOWN = {
    "nping": _rows(
        "SENT ({n}.0031s) ICMP [192.0.2.7 > 192.0.2.1 Echo request (type=8/code=0) id=9 seq={n}] "
        "IP [ttl=64 id=5 iplen=28 ]\nRCVD ({n}.0152s) ICMP [192.0.2.1 > 192.0.2.7 Echo reply "
        "(type=0/code=0) id=9 seq={n}] IP [ttl=57 id=6 iplen=28 ]"
    )
    + "Max rtt: 140.5ms | Min rtt: 7.25ms | Avg rtt: 36.6ms\n",
    "nping --tcp-connect": _rows(
        "SENT ({n}.0031s) Starting TCP Handshake > 192.0.2.1:80\n"
        "RCVD ({n}.0152s) Handshake with 192.0.2.1:80 completed"
    ),
    "cisco ios": "Sending 5, 100-byte ICMP Echos to 192.0.2.1, timeout is 2 seconds:\n.!!!!\n"
    "Success rate is 80 percent (4/5), round-trip min/avg/max = 7/53/140 ms\n",
    "cisco ios, verbose": _rows("Reply to request {n} ({ms:.0f} ms)")
    + "Success rate is 100 percent (6/6), round-trip min/avg/max = 7/36/140 ms\n",
    "cisco ip sla": "IPSLA operation id: 1\n\tLatest RTT: 12 milliseconds\nNumber of failures: 0\n",
    "junos rapid": "PING 192.0.2.1 (192.0.2.1): 56 data bytes\n!!.!!\n"
    "5 packets transmitted, 4 packets received, 20% packet loss\n"
    "round-trip min/avg/max/stddev = 7.0/53.0/140.0/3.1 ms\n",
    "iperf3 over UDP": _rows(
        _IPERF + "{ms} ms  0/91 (0%)",
        "[ ID] Interval           Transfer     Bitrate         Jitter    Lost/Total Datagrams",
    ),
    "iperf3 over TCP": _rows(
        _IPERF + "  0    {ms} KBytes",
        "[ ID] Interval           Transfer     Bitrate         Retr  Cwnd",
    ),
    "ntpq -p": _rows(
        "+192.0.2.{n}  .GPS.   1 u   33   64  377   {ms}   -0.4   {more}",
        "     remote  refid  st t when poll reach   delay   offset  jitter\n" + "=" * 66,
    ),
    "ss -ti": _rows("\t cubic wscale:7,7 rto:204 rtt:{ms}/{more} ato:40 mss:1448 cwnd:10"),
    "dig": _rows(";; Query time: {ms:.0f} msec\n;; MSG SIZE  rcvd: 56"),
    "sizes": _rows("seq={n} size={ms:.0f} bytes"),
    "jitter": _rows("seq={n} jitter={ms} ms"),
    "heights": _rows("seq={n} alt={ms} m"),
    "a C++ log": _rows("net::Poller wait={ms:.0f}ms"),
    "waits": _rows("worker is sleeping for {ms}s"),
    "routeros as-value": _rows("host=192.0.2.1;seq={n};size=56;time=00:00:00.0{ms:.0f};ttl=55"),
    "tc qdisc": "qdisc tbf 1: root rate 1Mbit burst 32Kb latency=50ms\nSent 1200 bytes 12 pkt\n",
    "a summary alone": "    sent=4 received=4 packet-loss=0% min-rtt=7ms max-rtt=140ms\n",
    "a wrapped summary": "   max-rtt=140ms\n",
    "other rows above a summary": _rows("probe {n} answered after {ms} ms") + "total time=3004ms\n",
    "a program's log": _rows("09:15:0{n} INFO poll {n} took {ms} ms, queue {n}")
    + "09:15:09 WARN retrying, delay=500ms\n",
    "compound times": _rows("reply {n} from 192.0.2.1 time=1s{ms:.0f}ms")
    + "reply 7 from 192.0.2.1 time=40ms\n",
    "compound times under ping's heading": _rows(
        "64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={ms:.0f}ms100us",
        "PING 192.0.2.1 (192.0.2.1): 56 data bytes",
    )
    + "64 bytes from 192.0.2.1: icmp_seq=7 ttl=57 time=40ms\n",
    "units in words": _rows("probe {n} rtt {ms} millis") + "total time=3004ms\nretry delay=5s\n",
    "a few rows that parse": _rows("{n},{ms}ms400us", "seq,rtt") + "7,40ms\n",
    "a list of compound times": _rows("{ms:.0f}ms400us") + "40ms\n",
}
