import gc
import importlib.util
import os
from pathlib import Path

import pytensor
import pytest
from hypothesis import HealthCheck, settings

from pymc_pseudofermion.backends import BACKENDS, DaskBackend
from pymc_pseudofermion.model.density import CompiledModel

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")
COMPILER = pytensor.config.cxx


def pytest_collection_finish():
    # Compilers make millions of objects, and the collector would scan every import each time.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def compiler():
    """For fixtures that need C, whichever test is the first to ask for them."""
    return COMPILER


@pytest.fixture(scope="session", autouse=True)
def shared_compilation():
    """While the first process compiles the Numba loops, the second compiles the usual model."""
    from tests.support.problems import matern_model, simulate

    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        with pytensor.config.change_flags(cxx=COMPILER):
            model = matern_model(*simulate(5))
            CompiledModel(model, model.value_vars)


def pytest_runtest_setup(item):
    if item.get_closest_marker("keops") and not importlib.util.find_spec("pykeops"):
        pytest.skip("needs the keops extra")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    # PyTensor spends a second of g++ on each new operation, which few iterations do not repay.
    flags = {"cxx": ""} if item.get_closest_marker("interpreted") else {}
    with pytensor.config.change_flags(**flags):
        return (yield)


def marked(names):
    return [pytest.param(x, marks=[pytest.mark.keops] if x == "keops" else []) for x in names]


@pytest.fixture(params=marked(name for name in BACKENDS if name not in ("grid", "hierarchical")))
def backend_name(request):
    """Each registered backend that takes any kernel, and has code of its own for a few points."""
    return request.param


@pytest.fixture(params=marked([*BACKENDS, "dask", "compressed"]))
def backend(request):
    """Every backend."""
    if request.param == "dask":
        return DaskBackend(request.getfixturevalue("client"))
    if request.param == "compressed":
        from tests.support.backends import COMPRESSED_TO_ROUNDING

        return COMPRESSED_TO_ROUNDING
    return BACKENDS[request.param]()


@pytest.fixture(scope="module")
def client():
    import distributed

    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0}
    with distributed.Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **settings) as made:
        yield made


@pytest.fixture
def data_folder():
    folder = os.environ.get("PYMC_PSEUDOFERMION_DATA")
    if not folder:
        pytest.skip("set PYMC_PSEUDOFERMION_DATA to the folder of reference data")
    return Path(folder)


@pytest.fixture
def emulating(monkeypatch):
    """Fit emulators also to problems that are too small for that to pay."""
    monkeypatch.setattr("pymc_pseudofermion.tuning.costs.emulator_pays", lambda *args: True)
