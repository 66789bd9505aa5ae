"""Runs a command under user-mode-linux: a real Linux kernel, with netem, as a plain process."""

import os
import shlex
import shutil
from pathlib import Path

from bench.netem.testbed import BenchError

_MODULES = Path("/usr/lib/uml/modules")
_POWER_OFF = "import ctypes; ctypes.CDLL(None).reboot(0x4321FEDC)"


def wrap(command: list[str], folder: Path) -> list[str]:
    """The command line that boots the guest, runs `command` on our files, read-only, and ends."""
    kernel = shutil.which("linux.uml")
    modules = [next(_MODULES.rglob(name), None) for name in ("sch_netem.ko", "veth.ko")]
    if kernel is None or None in modules or shutil.which("insmod") is None:
        raise BenchError(
            "netem needs root and the sch_netem module; "
            "without them, apt install user-mode-linux kmod"
        )
    script = folder / "init"
    script.write_text(
        "#!/bin/sh\n"
        "[ $$ = 1 ] || exit 1\n"
        f"export PATH={shlex.quote(os.environ['PATH'])} TMPDIR=/run PYTHONDONTWRITEBYTECODE=1\n"
        "mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs run /run\n"
        + "".join(f"insmod {shlex.quote(str(module))}\n" for module in modules)
        + f"cd {shlex.quote(os.getcwd())} && {shlex.join(command)}\n"
        "sleep 1\n"
        f"exec {shlex.quote(command[0])} -c '{_POWER_OFF}'\n"
    )
    script.chmod(0o700)
    options = "mem=1G rootfstype=hostfs rootflags=/ ro quiet con=null con0=null,fd:1"
    return [kernel, *options.split(), f"uml_dir={folder}", f"init={script}"]
