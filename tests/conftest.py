import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# Tests start more ranks than there are cores, and waiting ranks must give way.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "20")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def tuned(monkeypatch):
    """Small runs are interpreted. With this fixture they get the tuned kernels, in launched processes too."""
    from tests.support import ENVIRONMENT

    monkeypatch.setenv("MPIRD_KERNELS", "tuned")
    monkeypatch.setitem(ENVIRONMENT, "MPIRD_KERNELS", "tuned")


def pytest_collection_modifyitems(items):
    """Long tests go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: not (item.get_closest_marker("launches") or item.get_closest_marker("slow")))


def pytest_collection_finish():
    """Graphs are many small objects, and each pass of the collector would visit all that pytest holds too."""
    gc.freeze()
    gc.set_threshold(20_000)
