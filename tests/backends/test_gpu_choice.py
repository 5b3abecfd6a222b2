"""When "auto" takes a GPU. The GPUs are made up, and their operators are the Numba backend's."""

import multiprocessing
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion import KeOpsBackend, NumbaBackend
from pymc_pseudofermion.backends import DenseBackend, Device, choose_backend
from pymc_pseudofermion.backends import select as choice
from pymc_pseudofermion.backends.keops import backend as keops
from pymc_pseudofermion.backends.simd.backend import SimdOperator
from pymc_pseudofermion.gp.density import ObservedGP
from pymc_pseudofermion.posterior import inverse
from pymc_pseudofermion.runs import sampling
from pymc_pseudofermion.runtime import cuda
from tests.support.problems import matern_model, matern_problem, sample, simulate

X, y = simulate(80)
FORMULA, COVARIANCE, _ = matern_problem(X, 0.1)


@pytest.fixture(autouse=True)
def used(monkeypatch):
    """Make up three GPUs, and list the sizes of the operators that this process puts there."""
    sizes = []

    def operator(formula, covariance, device, precision):
        sizes.append(len(covariance.noise))
        cuda.sys.modules["keopscore"] = None
        return SimdOperator(formula, covariance, 0)

    monkeypatch.setattr(cuda, "keops_is_installed", lambda: True)
    monkeypatch.setattr(cuda, "gpu_count", lambda: 3)
    monkeypatch.setattr(keops, "TorchDevice", lambda name: Device())
    monkeypatch.setattr(keops, "KeOpsOperator", operator)
    monkeypatch.setattr(cuda, "sys", SimpleNamespace(modules={}))
    yield sizes
    choice._gpu_works.cache_clear()
    cuda.refuse_inherited_cuda.cache_clear()


def test_only_a_large_problem_goes_to_a_gpu(used, monkeypatch):
    assert choose_backend(None, FORMULA, choice.DENSE_BELOW - 1) == DenseBackend()
    for n in (choice.DENSE_BELOW, 10_000):
        assert choose_backend(None, FORMULA, n) == NumbaBackend()
    assert not used
    assert choose_backend(None, FORMULA, choice.GPU_FROM) == KeOpsBackend()


@pytest.mark.filterwarnings("error")
def test_a_machine_without_a_gpu_hears_nothing(monkeypatch):
    monkeypatch.setattr(cuda, "gpu_count", lambda: 0)
    assert choose_backend(None, FORMULA, 10**6) == NumbaBackend()


def without_toolkit(*args):
    raise KeyError("nvrtc")


def miscompiled(formula, covariance, *args):
    return SimdOperator(formula, covariance._replace(scalars=2 * covariance.scalars), 0)


@pytest.mark.parametrize(
    ("operator", "cause"), [(without_toolkit, "nvrtc"), (miscompiled, "wrong")]
)
def test_a_gpu_that_fails_gives_way_to_the_cpu(monkeypatch, operator, cause):
    expected = sample(matern_model(X, y), 5, 0)
    monkeypatch.setattr(keops, "KeOpsOperator", operator)
    monkeypatch.setattr(choice, "GPU_FROM", 70)
    with pytest.warns(UserWarning, match=f"uses the CPU.*{cause}") as caught:
        idata = sample(matern_model(X, y), 5, 0)
    assert sum("uses the CPU" in str(warning.message) for warning in caught) == 1
    assert_array_equal(idata.posterior["ls"], expected.posterior["ls"])


def test_forked_chains_run_after_a_prediction_has_started_cuda(used, monkeypatch):
    monkeypatch.setattr(choice, "GPU_FROM", 70)
    monkeypatch.setattr(inverse, "LARGEST_STORED", 0)
    model, forked = matern_model(X, y), {"cores": 2, "mp_ctx": "fork"}
    idata = sample(model, 5, 0, sampling=forked)
    assert not used
    pf.predict(idata, X[:3], draws=1, model=model, progressbar=False)
    assert len(X) in used
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isfinite(sample(model, 5, 0, sampling=forked).posterior["ls"]).all()


def test_an_explicit_gpu_is_spawned_and_never_forked_after_cuda(monkeypatch):
    target = SimpleNamespace(terms=[ObservedGP(FORMULA, KeOpsBackend())], sizes=[80])
    monkeypatch.setattr(sampling, "require_chain_memory", lambda *args: None)
    monkeypatch.setattr(sampling, "ChildProcesses", lambda job, count, context: context)
    job = SimpleNamespace(target=target, options=None)
    assert sampling._workers(job, 2, 2, None, None).get_start_method() == "spawn"
    monkeypatch.setattr(cuda, "is_forked", lambda: True)
    cuda.sys.modules["pykeops"] = None
    with pytest.raises(RuntimeError, match="mp_ctx='spawn'"):
        KeOpsBackend().operator(FORMULA, COVARIANCE)
    with pytest.warns(UserWarning, match="uses the CPU.*mp_ctx='spawn'"):
        assert choose_backend(None, FORMULA, 10**6) == NumbaBackend()


def test_chains_spread_over_gpus(monkeypatch):
    names = []
    for index in range(4):
        monkeypatch.setattr(multiprocessing.current_process(), "name", f"chains-{index}")
        names.append(KeOpsBackend().device_name())
    assert names == ["cuda:0", "cuda:1", "cuda:2", "cuda:0"]
    assert KeOpsBackend("cuda:2").device_name() == "cuda:2"
    with pytest.raises(ValueError, match="finds 3 CUDA devices"):
        KeOpsBackend("cuda:3")


def test_a_gpu_has_its_own_price():
    def ratio(backend, n):
        return backend.product_cost(FORMULA, n) / NumbaBackend().product_cost(FORMULA, n)

    assert ratio(KeOpsBackend(), 500) > 1 > ratio(KeOpsBackend(), choice.GPU_FROM)
    assert ratio(KeOpsBackend("cpu"), choice.GPU_FROM) > 1
