"""The best fixed rate and packet size for a workload and a link, chosen in hindsight."""

import math

from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.pacing.settings import Pacing

_SIZES = (100, 200, 400, 700, 1200)  # bytes of frames
_SHARES = (0.6, 0.8, 0.9, 0.98)  # of the link
_IPV6_EXCESS = 20  # bytes that a sender counts for each packet and the simulated link does not


class FixedRatePacer:
    """An open loop that is told the link: it uses `share` of it, in packets of `size`."""

    filters, window, rate, pair_due = True, math.inf, None, False

    def __init__(self, service, share, size):
        self._service, self._share, self._size = service, share, size
        self.threshold = self._free = self._rtt = 0.0

    @property
    def timeout(self):
        return 1.5 * self._rtt + 2 * self.threshold

    def next_send(self):
        return self._free

    next_fragment = next_send

    def packet_size(self, most):
        return min(self._size, most)

    def quiet_until(self, now, size):
        return -math.inf

    def connected(self, now, rtt):
        self._free, self._rtt = now, rtt

    def sent(self, now, packet):
        self.threshold = self._service(packet.size - _IPV6_EXCESS) / self._share
        self._free = now + self.threshold

    def acked(self, now, ack):
        self._rtt += (now - ack.sent - self._rtt) / 8

    def spent(self, now, size):
        pass


def best_fixed(messages, link, service):
    """The least added age, and the share and size that gave it: the best size, then share."""

    def run(share, size):
        pacer = FixedRatePacer(service, share, size)
        return run_workload(messages, link, Pacing(), pacer=pacer).added_age, share, size

    best = min(run(_SHARES[-1], size) for size in _SIZES)
    return min(best, *(run(share, best[2]) for share in _SHARES[:-1]))
