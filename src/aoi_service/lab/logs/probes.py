"""Counts losses and duplicates from the sequence numbers of ping-like tools."""

from aoi_service.lab.logs.log import DelayLog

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
        self.failures = 0  # lines that report a loss and give no number
        self._headed = False
        self._lowest, self._highest = 0, -1
        self._answered: dict[int, int] = {}

    def head(self) -> None:
        """A run's heading was read, so that run is seen from its first probe."""
        self.close()
        self._headed = True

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

    def reply(self, seq: int, seconds: float, line: int, first: int = 1) -> None:
        """A reply that its tool did not mark as a duplicate."""
        number = self.mention(seq, first)
        if self._answered.get(number % _WRAP) == number:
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
        numbered = self._highest >= 0
        lost = self._highest - self._lowest + 1 - self.replies if numbered else self.failures
        if received and not self.replies and not self.failures:
            self._log.untimed += received
            lost = max(sent - received, 0)
        elif received == self.replies:  # else part of the run was cut from the file
            lost = max(lost, sent - received)
        self._log.lost += lost
        self._runs += self.replies > 0
        self._open()

    def finish(self) -> DelayLog:
        self.close()
        if self._runs > 1:
            self._log.notes.append(f"The file joins {self._runs} runs, taken here as one link.")
        return self._log
