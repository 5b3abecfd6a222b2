import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

HAS_KEOPS = all(importlib.util.find_spec(name) for name in ("torch", "pykeops"))
needs_keops = pytest.mark.skipif(not HAS_KEOPS, reason="needs the keops extra")


@pytest.fixture(params=["dense", "numba", "keops"])
def backend_name(request):
    if request.param == "keops" and not HAS_KEOPS:
        pytest.skip("needs the keops extra")
    return request.param


@pytest.fixture
def data_folder():
    folder = os.environ.get("PYMC_PSEUDOFERMION_DATA")
    if not folder:
        pytest.skip("set PYMC_PSEUDOFERMION_DATA to the folder of reference data")
    return Path(folder)
