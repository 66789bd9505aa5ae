"""Counts losses and duplicates from the sequence numbers of ping-like tools."""

from aoi_service.lab.solve.logs.log import DelayLog

_WRAP = 65_536  # ICMP sequence numbers have 16 bits
_LATEST = 4096  # probes; a number further back than this has wrapped round, and is not late


class Probes:
    """Follows the runs in one log. Each adds its losses to `log` when it is closed."""

    def __init__(self, log: DelayLog) -> None:
        self._log = log
        self._runs = 0
        self._open()

    def _open(self) -> None:
        self.replies = 0
        self._untimed = 0
        self._failures = 0  # lines that report a loss and give no number
        self._headed = self._begun = False
        self._lowest, self._highest = 0, -1
        self._answered: dict[int, int] = {}

    def head(self) -> None:
        """A run's heading was read, so that run is seen from its first probe."""
        self.close()
        self._headed = True

    def begin(self) -> None:
        """What may be Windows's heading was read: sentences below it report losses."""
        self._begun = True

    def fail(self, sure: bool) -> bool:
        """A sentence was read. Returns whether it reports a loss; outside a run most do not."""
        failed = sure or self._begun or self.replies > 0
        self._failures += failed
        return failed

    def mention(self, seq: int, first: int = 1) -> int:
        """A probe was sent, in a run that counts from `first`. Returns its unwrapped number."""
        step = (seq - self._highest + _LATEST) % _WRAP - _LATEST
        if step > _LATEST and seq <= 1 and not self._headed:
            self.close()
        if self._highest < 0:
            self._lowest, self._highest = min(seq, first) if self._headed else seq, seq
            return seq
        number = self._highest + step
        if step > 0:
            self._highest = number
        elif number < self._lowest:
            self._lowest = number
        return number

    def is_answered(self, seq: int) -> bool:
        """However long ago, unless the numbers are about to come round to it again."""
        return self._highest - self._answered.get(seq % _WRAP, -_WRAP) < _WRAP - _LATEST

    def untimed(self, seq: int, first: int = 1) -> None:
        """A reply with no time: its line was cut, or its packet was too small to hold one."""
        self.mention(seq, first)
        self._untimed += 1

    def reply(self, seq: int, seconds: float, line: int, first: int = 1) -> None:
        """A reply that its tool did not mark as a duplicate."""
        if (number := self._highest + 1) and seq == number % _WRAP:  # nearly always
            self._highest = number
        elif self._answered.get((number := self.mention(seq, first)) % _WRAP) == number:
            # macOS marks no duplicate of a broadcast. With the headings cut away, as by grep, a
            # number that comes again is far more likely the next run.
            if self._headed:
                self._log.duplicates += 1
                return
            self.close()
            number = self.mention(seq, first)
        self._answered[number % _WRAP] = number
        self.replies += 1
        self._log.add(seconds, line)

    def close(self, sent: int = 0, received: int | None = None) -> None:
        """Ends a run, with the counts in its summary if it has one."""
        seen, lost = self.replies + self._untimed, self._failures
        if self._highest >= 0:
            lost = self._highest - self._lowest + 1 - seen
        if received == seen:
            lost = sent - seen
        elif received and not seen and not lost:  # ping -q
            self._untimed, lost = received, sent - received
        # Else part of the run was cut away, or Windows counted 'unreachable' as received.
        self._log.lost += max(lost, 0)
        self._log.untimed += self._untimed
        self._runs += self.replies > 0
        self._open()

    def finish(self) -> DelayLog:
        self.close()
        if self._runs > 1:
            self._log.notes.append(f"The file joins {self._runs} runs, taken here as one link.")
        return self._log
