"""Whatever the bytes, the reader gives sound delays or an InputError."""

from aoi_service.errors import InputError
from aoi_service.lab.solve.logs import read_bytes
from aoi_service.lab.solve.logs.log import LONGEST_DELAY
from tests.fuzz.log_samples.ping_samples import CODE_PAGES, UNIX, windows
from tests.fuzz.log_samples.samples import FPING, TABLES, irtt

RECORD = 'aoi_record,sent_unix_s,stream,seq,rtt_s,lost,window\n1,1.5,"a",0,0.01,2,inf\n'
SAMPLES = [
    *(windows(language).encode(page) for language, page in CODE_PAGES.items()),
    *(text.encode() for text in (*UNIX.values(), *FPING.values(), irtt(), RECORD, "[1, 2, 3]")),
    *(table if isinstance(table, bytes) else table.encode() for table in TABLES.values()),
]
OPTIONS = [(None, None), ("ms", None), ("s", "2"), (None, "rtt_ms"), ("us", "host.test")]


def check(data, unit, column):
    try:
        log = read_bytes(data, unit, column)
    except InputError:
        return
    assert log.delays
    assert all(0 <= delay <= LONGEST_DELAY for delay in log.delays)
    assert min(log.lost, log.duplicates, log.untimed) >= 0
