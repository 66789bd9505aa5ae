"""The released commits and this tree, each as something that a user can run."""

import fcntl
import hashlib
import io
import json
import site
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pytest

from bench.harness.daemons import environment

RELEASES = {"0.1.0": "460ecf7", "0.2.0": "661d952"}
ROOT = Path(__file__).parents[2]
PROGRAMS = Path(__file__).with_name("programs")


def only(number):
    """Marks a test that concerns one release."""
    return pytest.mark.parametrize("released", [number], indirect=True)


class Outcome(NamedTuple):
    status: int
    output: str
    log: str


@dataclass(frozen=True)
class Version:
    tree: Path
    python: tuple[str, ...]

    @property
    def number(self):
        return tomllib.loads(self.page("pyproject.toml"))["project"]["version"]

    @property
    def source(self):
        """The folder that holds the package."""
        return self.tree / "src" if self.number == "0.1.0" else self.tree

    def options(self, program=None, **variables):
        """The keywords that make `Daemons` start this version's `aoi`, or a program on its API."""
        entry = (str(PROGRAMS / program),) if program else ("-m", "aoi_service")
        return {"prefix": (*self.python, *entry), "env": {"PYTHONPATH": str(ROOT), **variables}}

    def ask(self, program, question=None, folder=None):
        """Runs one of programs/ with JSON for its input, and gives its JSON answer."""
        options = self.options(program)
        done = subprocess.run(
            options["prefix"],
            input=json.dumps(question),
            env=environment(options["env"]),
            cwd=folder,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def run(self, lines, folder):
        """The Outcome of each line, such as `AOI_COST=1 aoi send URL`, run in turn."""
        answers = self.ask("commands.py", list(lines), folder)
        return {line: Outcome(*answer) for line, answer in answers.items()}

    def outputs(self, lines, folder):
        """What each line prints. All must succeed."""
        outcomes = self.run(lines, folder)
        assert {line: outcome.log for line, outcome in outcomes.items() if outcome.status} == {}
        return {line: outcome.output for line, outcome in outcomes.items()}

    def page(self, name):
        return (self.tree / name).read_text(encoding="utf-8")


def on_both(released, current, work):
    """`work(version)` for each of the two, side by side, since most of it is waiting."""
    with ThreadPoolExecutor() as pool:
        return tuple(pool.map(work, (released, current)))


def json_of_both(released, current, lines, folder):
    """Each command line, with the JSON that the release prints and the JSON that this tree does."""
    old, new = on_both(released, current, lambda version: version.outputs(lines, folder))
    return [(line, json.loads(old[line]), json.loads(new[line])) for line in lines]


def why_no_history(commit):
    """Why a released commit cannot be had, or None if it can."""
    try:
        _git("cat-file", "-e", f"{commit}^{{commit}}")
    except FileNotFoundError:
        return "git is not installed"
    except subprocess.CalledProcessError as error:
        return error.stderr.decode(errors="replace").strip()
    return None


def install_release(commit, cache):
    """Unpacks a released commit into a virtual environment under `cache`, unless it is there.

    That environment borrows this one's libraries, so it needs no network. They come after the
    released package on its path, and `-I` keeps PYTHONPATH and the current folder off it.
    """
    libraries = [path for path in sys.path if path in _site_folders()]
    recipe = repr((sys.version, sys.executable, libraries, Path(__file__).read_bytes(), cache))
    home = cache / f"{commit}-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}"
    version = Version(home / "tree", (str(home / "bin/python"), "-I"))
    with open(cache / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # pytest-xdist's workers all come here at once.
        if not (home / "ready").exists():
            venv.create(home, clear=True, symlinks=True)
            archive = io.BytesIO(_git("archive", "--format=zip", commit))
            zipfile.ZipFile(archive).extractall(version.tree)
            _register(home, version, libraries)
            (home / "ready").touch()
    return version


def _register(home, version, libraries):
    """What an editable install would write."""
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    (packages / "released.pth").write_text("\n".join([str(version.source), *libraries]))
    number = version.number
    info = packages / f"aoi_service-{number}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: aoi-service\nVersion: {number}\n")


def _site_folders():
    return [*site.getsitepackages(), site.getusersitepackages()]


def _git(*args):
    return subprocess.run(["git", *args], cwd=ROOT, capture_output=True, check=True).stdout
