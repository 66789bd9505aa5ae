"""Other work on the machine should not show up as age."""

import contextlib
import os
from pathlib import Path

_NICE = -15


def favour(pid: int) -> None:
    """Raises the priority of a process that leads a session of its own, if that is allowed."""
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, _NICE)
        # Linux may share the CPU among sessions first.
        Path(f"/proc/{pid}/autogroup").write_text(str(_NICE))
