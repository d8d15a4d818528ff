import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.helpers import Fields

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, default=3, help="how many times the resume test kills a run")


@pytest.fixture(scope="session")
def data():
    """Real scenes, which are not part of the project."""
    folder = Path(os.environ.get("TILEDCLASS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; TILEDCLASS_DATA names another place")
    return folder


@pytest.fixture
def fields(tmp_path):
    return Fields(tmp_path)
