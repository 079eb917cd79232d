import gc
import os
import shutil
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # test processes run side by side

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(autouse=True, scope="module")
def _short_collections():
    """With every library loaded a full collection takes over half a second, which stalls the simulated devices."""
    gc.collect()
    gc.freeze()


def _missing(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and no test may skip in CI")
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material beside the checkout."""
    if not SHARED.is_dir():
        _missing("../shared is not there")
    return SHARED


@pytest.fixture(scope="session")
def program():
    """Look up a system program: `program("mbpoll")` is its path."""
    return lambda name: shutil.which(name) or _missing(f"{name} is not installed")
