"""Output in the shape of each system's ping, written for the tests and the fuzzer."""

TIMES = (12, 7, 140)  # ms. In every sample the probe after the first is lost.


def unix(heading, reply, summary, first=1, silence=""):
    replies = [reply.format(seq=first + n, ms=ms) for n, ms in zip((0, 2, 3), TIMES, strict=True)]
    rows = [heading, replies[0], silence, *replies[1:], "", "--- 192.0.2.1 ping ---", summary]
    return "\n".join(rows) + "\n"


LINUX = "PING host.test (192.0.2.1) 56(84) bytes of data."
BSD = "PING host.test (192.0.2.1): 56 data bytes"
COUNTS = "4 packets transmitted, 3 received, 25% packet loss, time 3004ms"
FROM = "64 bytes from 192.0.2.1: "
UNIX = {
    "iputils": unix(LINUX, FROM + "icmp_seq={seq} ttl=57 time={ms}.0 ms", COUNTS),
    "iputils -D -O -v": unix(
        LINUX,
        "[1700000000.123456] " + FROM + "icmp_seq={seq} ident=77 ttl=57 time={ms} ms",
        COUNTS,
        silence="[1700000001.123456] no answer yet for icmp_seq=2",
    ),
    "old iputils": unix(
        LINUX,
        FROM + "icmp_req={seq} ttl=57 time={ms} ms",
        COUNTS,
        silence="From 192.0.2.9 icmp_seq=2 Destination Host Unreachable",
    ),
    "bad checksum": unix(
        LINUX,
        FROM + "icmp_seq={seq} ttl=57 time={ms} ms",
        COUNTS,
        silence=FROM + "icmp_seq=2 ttl=57 time=3 ms (BAD CHECKSUM!)",
    ),
    "other address": unix(
        LINUX, FROM + "icmp_seq={seq} ttl=57 time={ms} ms (DIFFERENT ADDRESS!)", COUNTS
    ),
    "french": unix(
        "PING 192.0.2.1 (192.0.2.1) 56(84) octets de données.",
        "64 octets de 192.0.2.1\u00a0: icmp_seq={seq} ttl=57 temps={ms},0\u00a0ms",
        "4 paquets transmis, 3 reçus, 25% packet loss, time 3004ms",
    ),
    "ukrainian": unix(
        "ЛУНА-ІМПУЛЬС 192.0.2.1 (192.0.2.1) 56(84) байтів даних.",
        "64 байтів з 192.0.2.1: icmp_seq={seq} ttl=57 час={ms} мс",
        "Передано 4 пакетів, отримано 3, втрачено 25% пакетів, час 3004 мс",
    ),
    "japanese": unix(
        "PING 192.0.2.1 (192.0.2.1) 56(84) バイトのデータ",
        "64 バイト応答 送信元 192.0.2.1: icmp_seq={seq} ttl=57 時間={ms}ミリ秒",
        "送信パケット数 4, 受信パケット数 3, 25% packet loss, time 3004ms",
    ),
    "chinese": unix(
        "PING 192.0.2.1 (192.0.2.1) 56(84) 字节的数据。",
        "64 字节，来自 192.0.2.1: icmp_seq={seq} ttl=57 时间={ms} 毫秒",
        "已发送 4 个包， 已接收 3 个包, 25% packet loss, time 3004ms",
    ),
    "every word translated": unix(LINUX, FROM + "номер={seq} ttl=57 час обігу={ms} мс", COUNTS),
    "macos": unix(
        BSD,
        "09:15:02.123456 " + FROM + "icmp_seq={seq} ttl=57 time={ms}.000 ms",
        "4 packets transmitted, 3 packets received, 25.0% packet loss",
        first=0,
        silence="ping: sendto: No route to host\nRequest timeout for icmp_seq 1",
    ),
    "macos ping6": unix(
        "PING6(56=40+8+8 bytes) 2001:db8::2 --> 2001:db8::1",
        "16 bytes from 2001:db8::1, icmp_seq={seq} hlim=57 time={ms}.000 ms",
        "4 packets transmitted, 3 packets received, 25.0% packet loss\n"
        "round-trip min/avg/max/std-dev = 7.000/53.000/140.000/61.000 ms",
        first=0,
    ),
    "busybox": unix(BSD, FROM + "seq={seq} ttl=57 time={ms}.000 ms", COUNTS, first=0),
    "solaris": unix(BSD, FROM + "icmp_seq={seq}. time={ms}. ms", COUNTS, first=0),
    "router": unix(
        "  PING 192.0.2.1: 56  data bytes, press CTRL_C to break",
        "    Reply from 192.0.2.1: bytes=56 Sequence={seq} ttl=255 time={ms} ms",
        "    4 packet(s) transmitted",
        silence="    Request time out",
    ),
    "hping": unix(
        "HPING 192.0.2.1 (eth0 192.0.2.1): S set, 40 headers + 0 data bytes",
        "len=46 ip=192.0.2.1 ttl=57 id=0 sport=80 flags=SA seq={seq} win=512 rtt={ms}.0 ms",
        COUNTS,
        first=0,
    ),
    "irtt": unix(
        "[Connecting] connecting to host.test",
        "seq={seq} rtt={ms}ms rd=3.1ms sd=950µs ipdv=n/a",
        "   packets sent/received: 4/3 (25.00% loss)",
        first=0,
    ),
}

# Code page, heading, reply, failure and summary.
_WINDOWS = {
    "english": (
        "cp437",
        "Pinging {ip} with 32 bytes of data:",
        "Reply from {ip}: [bytes=32 ]time={ms}ms[ TTL=57]",
        "Request timed out.",
        "Packets: Sent = 4, Received = {got}, Lost = {lost} (25% loss),",
    ),
    "german": (
        "cp850",
        "Ping wird ausgeführt für {ip} mit 32 Bytes Daten:",
        "Antwort von {ip}: [Bytes=32 ]Zeit={ms}ms[ TTL=57]",
        "Zeitüberschreitung der Anforderung.",
        "Pakete: Gesendet = 4, Empfangen = {got}, Verloren = {lost}\n    (25% Verlust),",
    ),
    "french": (
        "cp850",
        "Envoi d'une requête 'Ping'  {ip} avec 32 octets de données\u00a0:",
        "Réponse de {ip}\u00a0: [octets=32 ]temps={ms} ms[ TTL=57]",
        "Délai d'attente de la demande dépassé.",
        "Paquets\u00a0: envoyés = 4, reçus = {got}, perdus = {lost} (perte 25%),",
    ),
    "spanish": (
        "cp850",
        "Haciendo ping a {ip} con 32 bytes de datos:",
        "Respuesta desde {ip}: [bytes=32 ]tiempo={ms}m[ TTL=57]",
        "Tiempo de espera agotado para esta solicitud.",
        "Paquetes: enviados = 4, recibidos = {got}, perdidos = {lost}\n    (25% perdidos),",
    ),
    "russian": (
        "cp866",
        "Обмен пакетами с {ip} по с 32 байтами данных:",
        "Ответ от {ip}: [число байт=32 ]время={ms}мс[ TTL=57]",
        "Превышен интервал ожидания для запроса.",
        "Пакетов: отправлено = 4, получено = {got}, потеряно = {lost}\n    (25% потерь)",
    ),
    "turkish": (
        "cp857",
        "{ip} 32 bayt veri ile yoklanıyor:",
        "{ip} cevabı: [bayt=32 ]süre={ms}ms[ TTL=57]",
        "İstek zaman aşımına uğradı.",
        "Paket: Giden = 4, Gelen = {got}, Kaybolan = {lost} (%25 kayıp),",
    ),
    "japanese": (
        "cp932",
        "{ip} に ping を送信しています 32 バイトのデータ:",
        "{ip} からの応答: [バイト数 =32 ]時間 ={ms}ms[ TTL=57]",
        "要求がタイムアウトしました。",
        "パケット数: 送信 = 4、受信 = {got}、損失 = {lost} (25% の損失)、",
    ),
    "chinese": (
        "gbk",
        "正在 Ping {ip} 具有 32 字节的数据:",
        "来自 {ip} 的回复: [字节=32 ]时间={ms}ms[ TTL=57]",
        "请求超时。",
        "数据包: 已发送 = 4，已接收 = {got}，丢失 = {lost} (25% 丢失)，",
    ),
    "traditional chinese": (
        "cp950",
        "Ping {ip} (使用 32 位元組的資料):",
        "回覆自 {ip}: [位元組=32 ]時間={ms}ms[ TTL=57]",
        "要求等候逾時。",
        "封包: 已傳送 = 4，已收到 = {got}, 已遺失 = {lost} (25% 遺失)，",
    ),
    "korean": (
        "cp949",
        "Ping {ip} 32바이트 데이터 사용:",
        "{ip}의 응답: [바이트=32 ]시간={ms}ms[ TTL=57]",
        "요청 시간이 만료되었습니다.",
        "패킷: 보냄 = 4, 받음 = {got}, 손실 = {lost} (25% 손실),",
    ),
}
CODE_PAGES = {language: words[0] for language, words in _WINDOWS.items()}


def windows(language, ip="192.0.2.1", summary=True, unreachable=False):
    """With `unreachable`, the summary counts the failure as received, as Windows does."""
    _, heading, reply, failure, counts = _WINDOWS[language]
    parts = reply.replace("]", "[").split("[")
    reply = "".join(parts[::2] if ":" in ip else parts)
    replies = [reply.format(ip=ip, ms=ms) for ms in TIMES]
    rows = ["", heading.format(ip=ip), replies[0], failure, *replies[1:]]
    if summary:
        rows += [
            "",
            f"Ping {ip}:",
            "    " + counts.format(got=3 + unreachable, lost=1 - unreachable),
        ]
        rows += ["(ms):", "    Minimum = 7ms, Maximum = 140ms, Average = 53ms"]
    return "\n".join(rows) + "\n"
