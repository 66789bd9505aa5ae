"""Keeps a running sender or receiver to one process.

A forked child holds a copy of each cipher and its packet counter, so a packet sealed there would
reuse a nonce.
"""

import os

from aoi_service.errors import AoiError


class Owner:
    """The process that first ran a sender or receiver, named by `role`."""

    def __init__(self, role: str) -> None:
        self.role = role
        self._pid: int | None = None

    def is_other(self) -> bool:
        """It asks the kernel, since a fork made in C runs none of Python's hooks."""
        return self._pid is not None and self._pid != os.getpid()

    def check(self) -> None:
        """Raises AoiError in a child of the owner."""
        if self._pid is not None and self._pid != os.getpid():
            raise AoiError(
                f"this {self.role} belongs to process {self._pid}: make a new one after a fork"
            )

    def claim(self) -> None:
        self.check()
        self._pid = os.getpid()
