"""Keeps sockets and timers from forked children, which could take the parent's packets."""

import contextlib
import os
import socket
import weakref
from typing import Protocol, TypeVar


class _HasDescriptor(Protocol):
    def fileno(self) -> int: ...


class Descriptor:
    """A bare descriptor, for `keep_from_children`."""

    def __init__(self, number: int) -> None:
        self._number = number

    def fileno(self) -> int:
        return self._number

    def close(self) -> None:
        number, self._number = self._number, -1
        os.close(number)


_Holder = TypeVar("_Holder", bound=_HasDescriptor)
_private: weakref.WeakSet[_HasDescriptor] = weakref.WeakSet()


def keep_from_children(holder: _Holder) -> _Holder:
    """In a forked child, `holder`'s descriptor will be a dead socket. Once closed it gives −1."""
    _private.add(holder)
    return holder


def _disown() -> None:
    """Closing them would free their numbers, which the child's copies would go on using."""
    if not _private:
        return
    with contextlib.suppress(OSError), socket.socket() as dead:
        dead.setblocking(False)
        for holder in _private:
            if (descriptor := holder.fileno()) >= 0:
                os.dup2(dead.fileno(), descriptor, inheritable=False)
    _private.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
