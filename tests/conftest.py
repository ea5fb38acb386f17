import gc
import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # Tests run side by side.

import numpy as np
import pytest
from hypothesis import settings

from refield.support.sampling import named_rng

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """All that the tests import stays, so the garbage collector need not keep scanning it."""
    gc.freeze()


@pytest.fixture
def rng(request) -> np.random.Generator:
    return named_rng(0, request.node.name)


@pytest.fixture(scope="session")
def real_data() -> Path:
    folder = os.environ.get("REFIELD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("REFIELD_DATA does not name the folder of real data")
    return Path(folder).resolve()
