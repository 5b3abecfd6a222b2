"""The KeOps backend's own promises, as far as they can be checked without a GPU."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import KeOpsBackend, SolveError, backends
from pymc_pseudofermion.backends import cuda
from pymc_pseudofermion.linalg.cg import Work
from pymc_pseudofermion.linalg.solvers import Accuracy, PlainSolver
from pymc_pseudofermion.linalg.vecchia import KernelOrdering
from pymc_pseudofermion.runs import sampling
from pymc_pseudofermion.sampler.forces import vecchia_solver
from pymc_pseudofermion.sampler.target import Term

from .conftest import HAS_KEOPS
from .problems import matern_problem, simulate

needs_keops = pytest.mark.skipif(not HAS_KEOPS, reason="needs the keops extra")
ROOT = Path(__file__).parents[1]
X, y = simulate(300)


def solver_for(noise, precision="float64"):
    formula, covariance, matrix = matern_problem(X, noise, ls=0.3 if noise > 1e-4 else 30.0)
    term = Term(formula, KeOpsBackend(precision=precision))
    pattern = KernelOrdering(formula, covariance).pattern(8, 3)
    return vecchia_solver(term, pattern, Accuracy(), Work(), covariance), matrix


@needs_keops
@pytest.mark.parametrize("method", ["solve", "draw_field"])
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


@needs_keops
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
from pymc_pseudofermion.backends.keops import _Reduction
from tests.problems import translated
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
    settings = entries, "double", "block_sum", 1, 1, 0, False, False, 0
    MapReduce.__init__(generator, reduction.formula, aliases, len(aliases), *settings)
    generator.get_code()
    sources.append(generator.code)
json.dump(sources, open(sys.argv[1], "w"))
"""


@needs_keops
@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_the_cuda_source_of_our_formulas_compiles(tmp_path):
    subprocess.run([sys.executable, "-c", CUDA_SOURCES, tmp_path / "all"], check=True, cwd=ROOT)
    for source in json.loads((tmp_path / "all").read_text()):
        assert "__global__" in source and "exp" in source
        (tmp_path / "kernel.cu").write_text(source)
        subprocess.run(["nvcc", "-cubin", "-arch=sm_80", "kernel.cu"], check=True, cwd=tmp_path)


@pytest.fixture
def three_gpus(monkeypatch):
    monkeypatch.setattr(cuda, "keops_is_installed", lambda: True)
    for module in (cuda, backends):
        monkeypatch.setattr(module, "gpu_count", lambda: 3)


def test_chains_spread_over_gpus(three_gpus, monkeypatch):
    names = []
    for index in range(4):
        monkeypatch.setattr(multiprocessing.current_process(), "name", f"chains-{index}")
        names.append(KeOpsBackend().device_name())
    assert names == ["cuda:0", "cuda:1", "cuda:2", "cuda:0"]
    assert KeOpsBackend("cuda:2").device_name() == "cuda:2"
    with pytest.raises(ValueError, match="finds 3 CUDA devices"):
        KeOpsBackend("cuda:3")


def test_gpu_chains_are_spawned_and_never_forked_after_cuda(three_gpus, monkeypatch):

    formula, covariance, _ = matern_problem(X, 0.1)
    job = SimpleNamespace(
        target=SimpleNamespace(terms=[Term(formula, None)], sizes=[300]), options=0
    )
    monkeypatch.setattr(sampling, "require_chain_memory", lambda *args: None)
    monkeypatch.setattr(sampling, "ChildProcesses", lambda job, count, context: context)
    assert sampling._workers(job, 2, 2, None, None).get_start_method() == "spawn"
    monkeypatch.setattr(cuda, "is_forked", lambda: True)
    monkeypatch.setitem(sys.modules, "pykeops", sys.modules.get("pykeops"))
    cuda.refuse_inherited_cuda.cache_clear()
    with pytest.raises(RuntimeError, match="mp_ctx='spawn'"):
        KeOpsBackend().operator(formula, covariance)


ONE_PRODUCT = """
import sys
import numpy as np
from pymc_pseudofermion.backends import check_backend
from tests.problems import matern_problem, simulate
X, y = simulate(40)
formula, covariance, matrix = matern_problem(X, 0.1)
operator = check_backend(sys.argv[1]).operator(formula, covariance)
result = operator.device.get(operator.product(operator.device.put(y[None])))
np.testing.assert_allclose(result[0], y @ matrix)
"""


def cold_process(backend, folder, **more):
    caches = {"PYMC_PSEUDOFERMION_CACHE": f"{folder}/ours", "KEOPS_CACHE_FOLDER": f"{folder}/keops"}
    options = {"env": os.environ | caches | more, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", ONE_PRODUCT, backend], cwd=ROOT, **options)


@pytest.mark.parametrize("backend", ["numba", pytest.param("keops", marks=needs_keops)])
def test_two_processes_share_an_empty_compile_cache(tmp_path, backend):
    for process in [cold_process(backend, tmp_path) for _ in range(2)]:
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
    assert any(tmp_path.rglob("*.nbc" if backend == "numba" else "*.so"))


@needs_keops
def test_a_missing_compiler_is_explained(tmp_path):
    errors = cold_process("keops", tmp_path, CXX="false", PYTENSOR_FLAGS="cxx=").communicate()[1]
    assert "backend='numba' needs no compiler" in errors
