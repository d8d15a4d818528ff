import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.helpers import Fields
from tiledclass import InputError
from tiledclass.features.pretrained.feature import Pretrained
from tiledclass.features.pretrained.weights import load_network

# These save time alone. The tests already fill the cores, and they start many processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
threadpool_limits(1, "blas")
gc.set_threshold(100_000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, default=3, help="how many times the resume test kills a run")
    parser.addoption("--long", action="store_true", help="also run the cluster tests that take many minutes")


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


@pytest.fixture
def long(request):
    if not request.config.getoption("long"):
        pytest.skip("it takes many minutes; --long runs it")


@pytest.fixture(scope="session")
def published_weights():
    """Tests of the real network run wherever Hugging Face, or a copy in its cache, can be reached."""
    try:
        load_network(Pretrained().weights)
    except InputError as error:
        if "could not be downloaded" not in str(error):
            raise
        pytest.skip(f"no network: {error}")
