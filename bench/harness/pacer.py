"""What the pacers that the default is measured against have in common."""

import math


class PlainPacer:
    """It measures no rate, fills its packets, asks for every ACK and has no budget."""

    rate, pair_due = None, False

    def next_fragment(self):
        return self.next_send()

    def packet_size(self, most):
        return most

    def quiet_until(self, now, size):
        return -math.inf

    def spent(self, now, size):
        pass
