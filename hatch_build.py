"""With AOI_COMPILE=1, a wheel also holds the engine's busiest modules as compiled by mypyc.

pyproject.toml lists them. They are compiled in a copy, since in the checkout they would hide later
edits. docs/capacity.md says what it gains, and CONTRIBUTING.md what such a module may not do.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_PACKAGE = "aoi_service"

_SETUP = """
from mypyc.build import mypycify
from setuptools import setup

options = ["--follow-imports=silent", "--ignore-missing-imports"]
extensions = mypycify(options + {files}, opt_level="2", debug_level="0", group_name="{group}")
setup(packages=[], ext_modules=extensions)
"""


class Compile(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return self.config["tools"] if _is_asked() else []

    def initialize(self, version: str, build_data: dict) -> None:
        self._folder = None
        if not _is_asked() or version == "editable":
            return
        self._folder = tempfile.TemporaryDirectory()
        copy = Path(self._folder.name)
        shutil.copytree(Path(self.root, _PACKAGE), copy / _PACKAGE)
        files = [
            f"{_PACKAGE}/{folder}/{name}.py"
            for folder, names in self.config["modules"].items()
            for name in names
        ]
        (copy / "setup.py").write_text(_SETUP.format(files=files, group=f"{_PACKAGE}._engine"))
        command = [sys.executable, "setup.py", "build_ext", "--build-lib", "built"]
        if subprocess.run(command, cwd=copy).returncode:
            sys.exit(
                "aoi was not compiled, for the reason above. That needs a C compiler and Python's "
                "headers (apt install gcc python3-dev). Without AOI_COMPILE it needs neither."
            )
        for path in (copy / "built").rglob("*.*"):
            build_data["force_include"][str(path)] = path.relative_to(copy / "built").as_posix()
        build_data |= {"pure_python": False, "infer_tag": True}

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        if self._folder is not None:
            self._folder.cleanup()


def _is_asked() -> bool:
    return os.environ.get("AOI_COMPILE") == "1"
