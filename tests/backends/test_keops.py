"""The KeOps backend's own promises, as far as they can be checked without a GPU."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import KeOpsBackend, Matern, PairKernel, SolveError
from pymc_pseudofermion.backends import Plan, Use
from pymc_pseudofermion.backends.keops import backend as keops_backend
from pymc_pseudofermion.backends.keops.formula import KeOpsFormula
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving
from pymc_pseudofermion.runtime import cuda
from pymc_pseudofermion.sampler.paper.solvers import PlainSolver
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import operator_of, plan_of
from tests.support.paths import ROOT
from tests.support.problems import matern_problem, simulate, translated

pytestmark = pytest.mark.core


X, y = simulate(300)


def solver_for(noise, precision="float64"):
    formula, covariance, matrix = matern_problem(X, noise, ls=0.3 if noise > 1e-4 else 30.0)
    plan = plan_of(KeOpsBackend(precision=precision), formula, covariance)
    pattern = KernelOrdering(formula, covariance).pattern(8, 3)
    return plan.system(covariance, pattern).solver(Solving(Accuracy())), matrix


@pytest.mark.keops
@pytest.mark.parametrize("method", ["solve", "draw_pseudofermion"])
@pytest.mark.parametrize("preconditioned", [True, False])
def test_no_vector_leaves_torch_inside_a_solve(monkeypatch, method, preconditioned):
    import torch

    solver, _ = solver_for(0.1)
    solver = solver if preconditioned else PlainSolver(solver.operator, Accuracy(), solver.work)
    rhs, sizes = solver.device.put(y), []

    def watch(owner, name):
        original = getattr(owner, name)

        def watched(array, *args, **kwargs):
            sizes.append(np.prod(np.shape(array)))
            return original(array, *args, **kwargs)

        monkeypatch.setattr(owner, name, watched)

    for name in ("numpy", "tolist", "cpu", "__array__"):
        watch(torch.Tensor, name)
    for name in ("from_numpy", "as_tensor", "tensor"):
        watch(torch, name)
    assert isinstance(getattr(solver, method)(rhs), torch.Tensor)
    assert solver.work.cg_iterations > 10 and 0 < max(sizes) < 40


@pytest.mark.keops
@pytest.mark.lowest
def test_float32_is_checked_against_the_true_residual():
    solver, matrix = solver_for(0.1, "float32")
    device, exact = solver.device, np.linalg.solve(matrix, y)
    error = np.abs(device.get(solver.product(device.put(y[None])))[0] - y @ matrix).max()
    assert 1e-9 < error < 1e-4
    assert_allclose(device.get(solver.solve(device.put(y))), exact, atol=1e-3)
    solver, _ = solver_for(1e-5, "float32")
    with pytest.raises(SolveError, match="float32"):
        solver.solve(device.put(y))


CUDA_SOURCES = """
import json, sys
import numpy as np, pymc as pm
from pymc_pseudofermion.backends.keops.operator import _Reduction
from tests.support.problems import translated
cov = pm.gp.cov
kernel = cov.Matern32(1, 0.5) * cov.Periodic(1, 1.0, 0.5) + cov.RatQuad(1, 2.5, 0.5)
formula = translated(kernel + cov.Circular(1, 2.0), np.zeros((2, 1)))[0]
variants = [(2, False, "float64"), (16, False, "float32"), (2, True, "float64")]
reductions = [_Reduction(formula, *variant).reduce for variant in variants]

from keopscore.config import cuda_config
cuda_config.get_cuda_version = lambda *args, **kwargs: 12000
from keopscore.mapreduce.MapReduce import MapReduce
from keopscore.mapreduce.gpu import GpuReduc1D
from pykeops.common.parse_type import get_type
sources = []
for reduction, (_, _, precision) in zip(reductions, variants):
    parsed = [get_type(alias, position_in_list=i) for i, alias in enumerate(reduction.aliases)]
    aliases = [f"{name}=Var({place},{size},{kind})" for name, kind, size, place in parsed]
    generator, entries = object.__new__(GpuReduc1D), "float" if precision == "float32" else "double"
    settings = entries, "double", "direct_sum", 1, 1, 0, False, False, 0
    MapReduce.__init__(generator, reduction.formula, aliases, len(aliases), *settings)
    generator.get_code()
    sources.append(generator.code)
json.dump(sources, open(sys.argv[1], "w"))
"""


@pytest.mark.keops
@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_the_cuda_source_of_our_formulas_compiles(tmp_path):
    subprocess.run([sys.executable, "-c", CUDA_SOURCES, tmp_path / "all"], check=True, cwd=ROOT)
    for source in json.loads((tmp_path / "all").read_text()):
        assert "__global__" in source and "exp" in source
        (tmp_path / "kernel.cu").write_text(source)
        subprocess.run(["nvcc", "-cubin", "-arch=sm_80", "kernel.cu"], check=True, cwd=tmp_path)


@pytest.mark.keops
@pytest.mark.lowest
def test_two_threads_get_their_own_products():
    problems = [matern_problem(X[:150], 0.1, ls) for ls in (0.3, 0.9)]

    def worst_error(problem):
        formula, covariance, matrix = problem
        operator = operator_of(KeOpsBackend("cpu"), formula, covariance)
        blocks = np.random.default_rng(0).standard_normal((400, 1, 150))
        products = [operator.device.get(operator.product(operator.device.put(x))) for x in blocks]
        return np.abs(products - blocks @ matrix).max()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert max(pool.map(worst_error, problems)) < 1e-10
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.keops
def test_float32_entries_are_added_up_in_float64():
    formula, covariance, _ = matern_problem(np.zeros((3000, 2)), 1e-30)
    operator = operator_of(KeOpsBackend("cpu", "float32"), formula, covariance)
    # In float32 the first value would swallow all the others.
    vector = np.concatenate([[2.0**26], np.ones(2998), [-(2.0**26)]])
    product = operator.device.get(operator.product(operator.device.put(vector[None])))
    assert_allclose(product, 1.69 * 2998, rtol=1e-6)


def bilinear_times_gaussian(x, z):
    return pt.exp(-pt.sum(((x - z) / 5) ** 2)) * (1 + x[0] * z[0])


MANY_COLUMNS = {
    "matern": (20, lambda: pm.gp.cov.Matern52(20, 3.0)),
    "gaussian": (100, lambda: pm.gp.cov.ExpQuad(100, 9.0)),
    "sums": (30, lambda: PairKernel(30, bilinear_times_gaussian) + pm.gp.cov.Linear(30, 0.0)),
}


@pytest.mark.parametrize("name", MANY_COLUMNS)
def test_the_text_for_many_columns_is_short(name):
    width, make = MANY_COLUMNS[name]
    formula = translated(make(), np.zeros((2, width)))[0]
    assert len(KeOpsFormula(formula, gradient=True).text) < 2000


@pytest.mark.keops
@pytest.mark.parametrize(
    "name", [pytest.param("matern", marks=pytest.mark.slow), "gaussian", "sums"]
)
def test_many_columns_give_the_dense_product_and_gradient(name):
    (width, make), rng = MANY_COLUMNS[name], np.random.default_rng(0)
    formula, features, scalars = translated(2.0 * make(), rng.standard_normal((40, width)))
    covariance, block = KernelValues(features, scalars, np.ones(40)), rng.standard_normal((2, 40))
    results = []
    for backend in (KeOpsBackend("cpu"), "dense"):
        operator = operator_of(backend, formula, covariance)
        vectors = operator.device.put(block)
        form, gradient = operator.quadratic_form(vectors, np.array([1.0, -2.0]))
        results.append([operator.device.get(operator.product(vectors)), form, *gradient])
    for ours, dense in zip(*results, strict=True):
        assert_allclose(ours, dense, rtol=1e-9, atol=1e-10)


def test_a_formula_too_large_for_keops_is_refused():
    kernel = PairKernel(100, lambda x, z: pt.exp(-pt.sum(abs(x - z))))
    with pytest.raises(ValueError, match=r"too large for KeOps.*backend='numba'"):
        KeOpsFormula(translated(kernel, np.zeros((2, 100)))[0], gradient=True)


@pytest.mark.keops
def test_a_gradient_that_is_too_large_stops_only_exact_forces(monkeypatch):
    monkeypatch.setattr(keops_backend, "rehearse", lambda *args: None)
    monkeypatch.setattr(Plan, "prepare", lambda plan: None)
    formula, features, scalars = translated(Matern(1, 1.0, 0.7) + Matern(1, 2.0, 2.2), np.eye(2, 1))
    plan = plan_of("keops", formula, KernelValues(features, scalars, np.ones(2)))
    plan.prepare()
    with pytest.raises(ValueError, match="too large for KeOps"):
        plan.prepare_forces()


def test_keops_says_what_is_missing(monkeypatch):
    monkeypatch.setattr(cuda, "keops_is_installed", lambda: False)
    with pytest.raises(ImportError, match="`keops` extra"):
        KeOpsBackend()
    monkeypatch.setattr(cuda, "keops_is_installed", lambda: True)
    monkeypatch.setattr(cuda, "gpu_count", lambda: 0)
    with pytest.raises(ValueError, match="no CUDA device"):
        KeOpsBackend("cuda")


@pytest.mark.keops
def test_only_a_chain_gets_float32():
    formula, covariance, _ = matern_problem(X, 0.1)
    for use in Use:
        plan = plan_of(KeOpsBackend(precision="float32"), formula, covariance, use=use)
        operator = plan.operator(covariance)
        assert (operator.precise is operator) == (use is not Use.CHAIN)
