import os
import shutil

import pytest
from hypothesis import HealthCheck, settings

from aoi_service.cli.main import is_compiled

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("interpreted") and is_compiled():
        pytest.skip("it replaces or inspects functions, which the compiled engine does not allow")


@pytest.fixture(scope="session")
def program():
    """Finds a system program. Its absence skips the test, or fails it under CI=true."""

    def find(name):
        path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
        if path is None:
            give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            give_up(f"needs the program {name}")
        return path

    return find
