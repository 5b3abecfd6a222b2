"""When "auto" takes a GPU. The GPUs are made up, and their operators are the Numba backend's."""

import multiprocessing
import warnings
from itertools import count
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion import KeOpsBackend, NumbaBackend
from pymc_pseudofermion.backends import Problem, Use, dense, select
from pymc_pseudofermion.backends.keops import backend as keops
from pymc_pseudofermion.backends.simd.products import SimdOperator
from pymc_pseudofermion.gp.observed import ObservedGP
from pymc_pseudofermion.linalg.operators import Device
from pymc_pseudofermion.runs import workers
from pymc_pseudofermion.runtime import cuda
from pymc_pseudofermion.runtime.processes import per_process
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import operator_of, plan_of
from tests.support.densities import DEFAULTS
from tests.support.problems import matern_model, matern_problem, sample, simulate, translated

pytestmark = pytest.mark.core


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
    monkeypatch.setattr(
        cuda, "refuse_inherited_cuda", per_process(cuda.refuse_inherited_cuda.__wrapped__)
    )
    monkeypatch.setattr(cuda, "own_gpu_record", per_process(cuda.GpuRecord))
    return sizes


def plan(n, backend=None, covariance=COVARIANCE):
    return select(backend, Problem(FORMULA, n, None, covariance, 1e-6, Use.CHAIN))


def from_seventy_points(monkeypatch):
    monkeypatch.setattr(keops, "GPU_FROM", 70)
    monkeypatch.setattr(keops, "_WAITING_FOR_GPU", 0)


def test_only_a_large_problem_goes_to_a_gpu(used):
    assert plan(dense.DENSE_BELOW - 1).stores_matrix
    for cpu in (plan(dense.DENSE_BELOW), plan(10_000), plan(10**6, covariance=None)):
        assert not (cpu.stores_matrix or cpu.uses_gpu)
    assert not used
    assert plan(keops.GPU_FROM).uses_gpu


@pytest.mark.filterwarnings("error")
def test_a_machine_without_a_gpu_hears_nothing(monkeypatch):
    monkeypatch.setattr(cuda, "gpu_count", lambda: 0)
    assert not plan(10**6).uses_gpu


def without_toolkit(*args):
    raise KeyError("nvrtc")


def miscompiled(formula, covariance, *args):
    return SimdOperator(formula, covariance._replace(scalars=2 * covariance.scalars), 0)


def blind_to_x(formula, covariance, *args):
    return SimdOperator(formula, covariance._replace(features=0 * covariance.features), 0)


class WrongWhenWide(SimdOperator):
    def __init__(self, formula, covariance, *args):
        super().__init__(formula, covariance, 0)

    def cross_product(self, features, block):
        return super().cross_product(features, block) * (1 if len(block) <= 4 else 0.5)


@pytest.mark.parametrize(
    ("operator", "cause"),
    [(without_toolkit, "nvrtc"), *((x, "wrong") for x in (miscompiled, blind_to_x, WrongWhenWide))],
)
def test_a_gpu_that_fails_gives_way_to_the_cpu(monkeypatch, operator, cause):
    expected = sample(matern_model(X, y), 5, 0)
    monkeypatch.setattr(keops, "KeOpsOperator", operator)
    from_seventy_points(monkeypatch)
    with pytest.warns(UserWarning, match=f"uses the CPU.*{cause}") as caught:
        idata = sample(matern_model(X, y), 5, 0)
    assert sum("uses the CPU" in str(warning.message) for warning in caught) == 1
    assert_array_equal(idata.posterior["ls"], expected.posterior["ls"])


def gpu_with(monkeypatch, **methods):
    kind = type("Gpu", (SimdOperator,), methods)
    monkeypatch.setattr(
        keops, "KeOpsOperator", lambda formula, values, *_: kind(formula, values, 0)
    )
    from_seventy_points(monkeypatch)


def test_only_exact_forces_try_the_gradient(monkeypatch):
    def wrong(operator, *args):
        value, by_features, by_scalars = SimdOperator.kernel_form(operator, *args)
        return value, 0 * by_features, by_scalars

    gpu_with(monkeypatch, kernel_form=wrong)
    sample(matern_model(X, y), 5, 0, chains=1)
    assert cuda.own_gpu_record().is_chosen
    with pytest.warns(UserWarning, match="uses the CPU.*gradient came out wrong"):
        idata = sample(matern_model(X, y), 20, 0, chains=1, proposal="nuts")
    assert idata.sample_stats["acceptance_rate"].mean() > 0.5


@pytest.mark.parametrize("task", ["sample", "predict", "draw"])
def test_a_gpu_that_runs_out_of_memory_later_gives_way(task, monkeypatch):
    model, point, calls = matern_model(X, y), {"ls": 0.4, "eta": 1.0, "sigma": 0.3}, count()
    monkeypatch.setattr(dense, "LARGEST_STORED", 0)
    run = {
        "sample": lambda: sample(model, 300, 0, chains=1).posterior["sigma"].mean(),
        "predict": lambda: pf.predict(point, X[:3], model=model, progressbar=False)["mean"],
        "draw": lambda: pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE"),
    }[task]
    expected, last = run(), 400 if task == "sample" else 2

    def product(operator, block):
        if next(calls) >= last:
            raise RuntimeError("CUDA out of memory")
        return SimdOperator.product(operator, block)

    gpu_with(monkeypatch, product=product)
    with pytest.warns(UserWarning, match="uses the CPU.*failed: CUDA out of memory"):
        assert_allclose(run(), expected, rtol=0.2 if task == "sample" else 1e-6)


def test_a_gpu_is_left_alone_where_a_grid_wins(used, monkeypatch):
    monkeypatch.setattr(cuda, "gpu_count", None)
    points = np.indices((200, 150)).reshape(2, -1).T / 100
    formula, features, scalars = translated(pm.gp.cov.Matern32(2, 0.3), points)
    covariance = KernelValues(features, scalars, np.ones(len(points)))
    assert not plan_of("auto", formula, covariance, points).uses_gpu and not used


def test_our_own_sample_spawns_once_cuda_has_started(monkeypatch):
    monkeypatch.setattr(workers, "ChildProcesses", lambda job, count, context: context)
    monkeypatch.setattr(multiprocessing, "get_context", lambda method: method)
    job = SimpleNamespace(
        density=SimpleNamespace(gps=[ObservedGP(FORMULA, None, 80)]), options=DEFAULTS
    )
    assert workers.choose_workers(job, 2, 2, None, None) is None
    cuda.sys.modules["keopscore"] = None
    assert workers.choose_workers(job, 2, 2, None, None) == "spawn"


def test_forked_chains_run_after_a_prediction_has_started_cuda(used, monkeypatch):
    from_seventy_points(monkeypatch)
    monkeypatch.setattr(dense, "LARGEST_STORED", 0)
    model, forked = matern_model(X, y), {"cores": 2, "mp_ctx": "fork"}
    idata = sample(model, 5, 0, sampling=forked)
    assert not used
    pf.predict(idata, X[:3], draws=1, model=model, progressbar=False)
    assert len(X) in used
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isfinite(sample(model, 5, 0, sampling=forked).posterior["ls"]).all()


def test_an_explicit_gpu_is_spawned_and_never_forked_after_cuda(monkeypatch):
    density = SimpleNamespace(gps=[ObservedGP(FORMULA, KeOpsBackend(), 80)])
    monkeypatch.setattr(workers, "require_chain_memory", lambda *args: None)
    monkeypatch.setattr(workers, "ChildProcesses", lambda job, count, context: context)
    job = SimpleNamespace(density=density, options=DEFAULTS)
    assert workers.choose_workers(job, 2, 2, None, None).get_start_method() == "spawn"
    monkeypatch.setattr(cuda, "is_forked", lambda: True)
    cuda.sys.modules["pykeops"] = None
    with pytest.raises(RuntimeError, match="mp_ctx='spawn'"):
        operator_of(KeOpsBackend(), FORMULA, COVARIANCE)
    with pytest.warns(UserWarning, match="uses the CPU.*mp_ctx='spawn'"):
        assert not plan(10**6).uses_gpu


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
        return plan(n, backend).product_cost / plan(n, NumbaBackend()).product_cost

    assert ratio(KeOpsBackend(), 500) > 1 > ratio(KeOpsBackend(), keops.GPU_FROM)
    assert ratio(KeOpsBackend("cpu"), keops.GPU_FROM) > 1
