import sys

import pytest

from bench.harness.daemons import Daemons
from tests.compat.versions import RELEASES, ROOT, Version, install_release, on_both, why_no_history


@pytest.fixture(scope="session", params=RELEASES)
def released(request, pytestconfig, tmp_path_factory):
    """It skips under CI=true too, since a source archive has no history and is a sound checkout."""
    commit = RELEASES[request.param]
    if reason := why_no_history(commit):
        pytest.skip(
            f"needs commit {commit} from git history, which a plain copy lacks, and a shallow "
            f"clone until `git fetch --unshallow` ({reason})"
        )
    cache = getattr(pytestconfig, "cache", None)
    folder = cache.mkdir("released") if cache else tmp_path_factory.mktemp("release")
    return install_release(commit, folder)


@pytest.fixture(scope="session")
def current():
    return Version(ROOT, (sys.executable,))


@pytest.fixture(scope="session")
def keys(released, current, tmp_path_factory):
    """For each version, a key that it wrote, which may write `robot/*` and `shed`."""
    folders = {version: tmp_path_factory.mktemp("key") for version in (released, current)}
    keygen = "aoi keygen aoi.key --stream 'robot/*' --stream shed"
    on_both(released, current, lambda version: version.outputs([keygen], folders[version]))
    return {version: str(folder / "aoi.key") for version, folder in folders.items()}


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as daemons:
        yield daemons
